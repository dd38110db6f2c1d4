//! A disk in memory that tells written bytes from synced ones, and fails on request.

use std::{collections::BTreeMap, io, ops::Bound::Included, path::Path, sync::Arc, time::Duration};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

use super::{
    Disk, File, Mode, SEGMENTS, Stat, Table, Visitor, Volume,
    fake_files::{Files, Inode, Rows, directory_of},
};
use crate::{Error, Result};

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
    reserved: u64,
    now: Duration,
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
            reserved: 0,
            now: Duration::ZERO,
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
        self.0.lock().size = bytes;
    }

    /// Takes all the free space, as another program might. [`Self::set_size`] gives it back.
    pub fn fill(&self) {
        let mut machine = self.0.lock();
        machine.size = Some(machine.used() + machine.reserved);
    }

    /// The size of the files and the index.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used()
    }

    /// Sets the clock that the trash and the scrub go by, as time since the Unix epoch.
    pub fn set_time(&self, now: Duration) {
        self.0.lock().now = now;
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
            let (at, flip) = (machine.rng.usize(..file.cached.len()), machine.rng.u8(1..));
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
            size.saturating_sub(self.used() + self.reserved)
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

/// The disk as one store sees it, until the next power cut.
#[derive(Clone)]
struct Mount {
    disk: FakeDisk,
    boot: u64,
}

impl Mount {
    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        Some(self.disk.0.lock())
            .filter(|machine| machine.boot == self.boot)
            .ok_or_else(powerless)
    }

    fn step(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.machine()?;
        machine.step()?;
        Ok(machine)
    }
}

impl Disk for Mount {
    fn root(&self) -> &Path {
        Path::new("fake-disk")
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let found = self.machine()?.find(name);
        let inode = match found {
            Err(_) if mode == Mode::Create => self.step()?.files.create(name),
            found => found?,
        };
        Ok(Box::new(Handle(self.clone(), inode)))
    }

    fn stat(&self, name: &str) -> io::Result<Stat> {
        let mut machine = self.machine()?;
        let inode = machine.find(name)?;
        machine.inode(inode).map(|file| Stat {
            len: file.cached.len() as u64,
            modified: file.modified,
        })
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let machine = self.machine()?;
        let inside = machine
            .files
            .names
            .keys()
            .filter(|name| directory_of(name) == directory);
        Ok(inside
            .filter_map(|name| name.rsplit('/').next())
            .map(str::to_owned)
            .collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let names = &mut self.step()?.files.names;
        let inode = names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.step()?
            .files
            .names
            .remove(name)
            .map(drop)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        self.step()?.files.sync_directory(directory);
        Ok(())
    }

    fn open_table(&self, generation: u64) -> Result<Box<dyn Table>> {
        self.machine()
            .map_err(Error::index)?
            .tables
            .entry(generation)
            .or_default();
        Ok(Box::new(Handle(self.clone(), generation)))
    }

    fn remove_tables(&self, keep: Option<u64>) {
        if let Ok(mut machine) = self.machine() {
            machine
                .tables
                .retain(|&generation, _| Some(generation) == keep);
        }
    }

    fn volume(&self) -> Volume {
        let machine = self.disk.0.lock();
        machine.size.map_or(Volume::UNLIMITED, |size| Volume {
            size,
            available: size.saturating_sub(machine.used()),
        })
    }

    fn set_reserve(&self, bytes: u64) {
        if let Ok(mut machine) = self.machine() {
            machine.reserved = bytes.min(machine.free().saturating_add(machine.reserved));
        }
    }

    fn now(&self) -> Duration {
        self.disk.0.lock().now
    }

    fn salt(&self) -> io::Result<[u8; 16]> {
        Ok(self.machine()?.rng.u128(..).to_le_bytes())
    }
}

/// An open file with its inode, or an open table with its generation.
struct Handle(Mount, u64);

impl File for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut machine = self.0.machine()?;
        let bytes = machine
            .inode(self.1)?
            .cached
            .get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut machine = self.0.machine()?;
        let bytes = parts.concat();
        let (written, result) = match machine.step() {
            Err(error) if machine.boot != self.0.boot => return Err(error),
            Err(error) => (bytes.len() / 2, Err(error)),
            Ok(()) if machine.free() < bytes.len() as u64 => {
                (machine.free() as usize, Err(Errno::NOSPC.into()))
            }
            Ok(()) => (bytes.len(), Ok(())),
        };
        machine
            .inode(self.1)?
            .write(offset as usize, &bytes[..written]);
        result
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0
            .step()?
            .inode(self.1)
            .map(|file| file.truncate(len as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.0.machine()?;
        let (result, ignored) = (machine.step(), machine.ignores_syncs);
        let file = machine.inode(self.1)?;
        match result {
            Err(_) => file.dirty.clear(),
            Ok(()) if ignored => {}
            Ok(()) => file.sync(),
        }
        result
    }
}

impl Handle {
    fn rows<T>(
        &self,
        machine: io::Result<MutexGuard<'_, Machine>>,
        use_rows: impl FnOnce(&mut Rows) -> T,
    ) -> Result<T> {
        let mut machine = machine.map_err(Error::index)?;
        machine
            .tables
            .get_mut(&self.1)
            .map(use_rows)
            .ok_or_else(|| Error::index("it was deleted"))
    }
}

impl Table for Handle {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.rows(self.0.machine(), |rows| rows.map.get(key).cloned())
    }

    fn scan(&self, first: &[u8], last: &[u8], visit: &mut Visitor<'_>) -> Result<()> {
        self.rows(self.0.machine(), |rows| {
            for (key, value) in rows.map.range::<[u8], _>((Included(first), Included(last))) {
                if !visit(key, value)? {
                    break;
                }
            }
            Ok(())
        })?
    }

    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.rows(self.0.step(), |rows| {
            let old = rows.set(key, value.map(<[u8]>::to_vec));
            rows.undo.push((key.to_vec(), old));
        })
    }

    fn flush(&self) -> Result<()> {
        self.rows(self.0.step(), |rows| rows.undo.clear())
    }

    fn disk_bytes(&self) -> u64 {
        self.rows(self.0.machine(), |rows| rows.bytes).unwrap_or(0)
    }
}
