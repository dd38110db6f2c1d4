//! A disk in memory that tells written bytes from synced ones, and fails on request.

mod files;
mod mount;

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::{
    files::{Files, Inode, Rows, directory_of},
    mount::Mount,
};
use super::{Disk, SEGMENTS};

/// A disk and a clock for [`crate::Store::simulated`]. Clones are the same disk.
///
/// All that it does follows from its seed. A *step* is one call that changes or syncs something.
#[derive(Clone)]
pub struct FakeDisk(Arc<Mutex<Machine>>);

struct Machine {
    rng: Rng,
    files: Files,
    tables: BTreeMap<u64, Rows>,
    /// Counts power cuts. A store from before the last one can do nothing more.
    boot: u64,
    steps: u64,
    cut_at: Option<u64>,
    fail_at: Option<u64>,
    ignores_syncs: bool,
    size: Option<u64>,
    /// What other programs have taken.
    taken: u64,
    reserved: u64,
    now: Duration,
    booted_at: Duration,
    clock_error_seconds: i64,
}

impl FakeDisk {
    /// An empty disk of unlimited size, with its clock at the Unix epoch.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine {
            rng: Rng::with_seed(seed),
            files: Files::default(),
            tables: BTreeMap::new(),
            boot: 0,
            steps: 0,
            cut_at: None,
            fail_at: None,
            ignores_syncs: false,
            size: None,
            taken: 0,
            reserved: 0,
            now: Duration::ZERO,
            booted_at: Duration::ZERO,
            clock_error_seconds: 0,
        })))
    }

    /// Loses or tears what was not synced. The store that was open fails from now on; a new one
    /// can be opened at once.
    pub fn cut_power(&self) {
        self.0.lock().cut_power();
    }

    /// Lets `steps` more steps succeed, and cuts the power in place of the next.
    pub fn cut_power_after(&self, steps: u64) {
        let mut machine = self.0.lock();
        machine.cut_at = Some(machine.steps + steps);
    }

    /// Lets `steps` more steps succeed, and fails the next. A failed write leaves half its bytes.
    /// After a failed sync the bytes stay readable but, as on Linux, no later sync writes them.
    pub fn fail_after(&self, steps: u64) {
        let mut machine = self.0.lock();
        machine.fail_at = Some(machine.steps + steps);
    }

    /// How many steps there have been.
    pub fn steps(&self) -> u64 {
        self.0.lock().steps
    }

    /// Makes syncs of files do nothing, to show that a test can notice.
    pub fn ignore_syncs(&self) {
        self.0.lock().ignores_syncs = true;
    }

    /// Sets the disk's size, or lifts the limit.
    pub fn set_size(&self, bytes: Option<u64>) {
        let mut machine = self.0.lock();
        (machine.size, machine.taken) = (bytes, 0);
    }

    /// Takes all the free space, as another program might. [`Self::set_size`] gives it back.
    pub fn fill(&self) {
        let mut machine = self.0.lock();
        machine.size = machine.size.or(Some(1 << 40));
        machine.taken += machine.free();
    }

    /// The size of the files and the index.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used()
    }

    /// Lets time pass until `now`, counted from the Unix epoch.
    pub fn set_time(&self, now: Duration) {
        self.0.lock().now = now;
    }

    /// Sets the machine's clock ahead of the true time, or behind it, while no time passes.
    pub fn set_clock_error(&self, seconds: i64) {
        self.0.lock().clock_error_seconds = seconds;
    }

    /// Silently changes one byte of the journal, if it has any.
    pub fn rot(&self) {
        let machine = &mut *self.0.lock();
        let inode = machine
            .any_segment()
            .and_then(|name| machine.files.names.get(&name));
        if let Some(file) = inode.and_then(|inode| machine.files.inodes.get_mut(inode))
            && !file.cached.is_empty()
        {
            let at = machine.rng.usize(..file.cached.len());
            let flip = machine.rng.u8(1..);
            for bytes in [&mut file.cached, &mut file.durable] {
                bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= flip);
            }
        }
    }

    /// Deletes one segment of the journal, if it has any.
    pub fn lose_segment(&self) {
        let mut machine = self.0.lock();
        if let Some(name) = machine.any_segment() {
            machine.files.destroy(&name);
        }
    }

    /// Deletes the index.
    pub fn lose_index(&self) {
        self.0.lock().tables.clear();
    }

    /// Deletes the file of the store's clock, which an earlier release did not keep.
    pub fn lose_clock(&self) {
        self.0.lock().files.destroy(crate::clock::NAME);
    }

    pub(crate) fn mount(&self) -> impl Disk + use<> {
        Mount {
            disk: self.clone(),
            boot: self.0.lock().boot,
        }
    }
}

impl Machine {
    fn cut_power(&mut self) {
        self.boot += 1;
        self.booted_at = self.now;
        self.cut_at = None;
        self.files.cut_power(&mut self.rng);
        self.tables
            .values_mut()
            .for_each(|table| table.cut_power(&mut self.rng));
    }

    fn step(&mut self) -> io::Result<()> {
        let step = Some(self.steps);
        self.steps += 1;
        if step == self.cut_at {
            self.cut_power();
            return Err(powerless());
        }
        if step == self.fail_at {
            Err(Errno::IO.into())
        } else {
            Ok(())
        }
    }

    fn used(&self) -> u64 {
        self.files.bytes() + self.tables.values().map(|table| table.bytes).sum::<u64>()
    }

    fn free(&self) -> u64 {
        self.size.map_or(u64::MAX, |size| {
            size.saturating_sub(self.used() + self.taken + self.reserved)
        })
    }

    fn any_segment(&mut self) -> Option<String> {
        let segments = self
            .files
            .names
            .keys()
            .filter(|name| directory_of(name) == SEGMENTS);
        self.rng.choice(segments.cloned().collect::<Vec<_>>())
    }

    fn inode(&mut self, inode: u64) -> io::Result<&mut Inode> {
        self.files
            .inodes
            .get_mut(&inode)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn find(&self, name: &str) -> io::Result<u64> {
        self.files
            .names
            .get(name)
            .copied()
            .ok_or(io::ErrorKind::NotFound.into())
    }
}

fn powerless() -> io::Error {
    io::Error::other("the power was cut")
}
