//! The calls that a store makes on a fake disk.

use std::{io, ops::Bound::Included, path::Path, time::Duration};

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::{FakeDisk, Machine, Rows, directory_of, powerless};
use crate::{
    Error, Result,
    disk::{Disk, File, Mode, Stat, Table, Visitor, Volume},
};

/// The disk as one store sees it, until the next power cut.
#[derive(Clone)]
pub(super) struct Mount {
    pub disk: FakeDisk,
    pub boot: u64,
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
            available: size.saturating_sub(machine.used() + machine.taken),
        })
    }

    fn set_reserve(&self, bytes: u64) {
        if let Ok(mut machine) = self.machine() {
            machine.reserved = bytes.min(machine.free().saturating_add(machine.reserved));
        }
    }

    fn lend_reserve(&self, bytes: u64) {
        if let Ok(mut machine) = self.machine() {
            let lacking = bytes.saturating_sub(machine.free());
            machine.reserved = machine.reserved.saturating_sub(lacking);
        }
    }

    fn now(&self) -> Duration {
        let machine = self.disk.0.lock();
        let shown = (machine.now.as_secs()).saturating_add_signed(machine.clock_error_seconds);
        Duration::new(shown, machine.now.subsec_nanos())
    }

    fn uptime(&self) -> (u128, Duration) {
        let machine = self.disk.0.lock();
        let uptime = machine.now.saturating_sub(machine.booted_at);
        (u128::from(machine.boot) + 1, uptime)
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
        let result = machine.step();
        let ignored = machine.ignores_syncs;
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
