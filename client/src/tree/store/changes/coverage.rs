//! Records which inodes one walk dealt with, and where the tree changed under it.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{Stat, Statx, makedev};

use crate::spill::Scratch;
use crate::tree::metadata::Timestamp;
use crate::tree::store::cache::trust::end_of_tick;

/// Inodes beyond this go to a temporary file.
const HELD_BYTES: usize = if cfg!(test) { 256 } else { 4 << 20 };
/// With this many incomplete directories, all count as incomplete.
const MAX_INCOMPLETE: usize = 1 << 16;

/// What identifies a file or directory under any name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(stat: &Stat) -> Self {
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
        }
    }

    pub fn of_statx(stat: &Statx) -> Self {
        Self {
            device: makedev(stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
        }
    }

    fn write(self, out: &mut Vec<u8>) {
        out.extend(self.device.to_ne_bytes());
        out.extend(self.inode.to_ne_bytes());
    }

    fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut number = || {
            let mut bytes = [0; 8];
            input
                .read_exact(&mut bytes)
                .map(|()| u64::from_ne_bytes(bytes))
        };
        Ok(Self {
            device: number()?,
            inode: number()?,
        })
    }
}

/// A directory as it was once the scan had read its names.
#[derive(Clone, Copy)]
pub(crate) struct Listed {
    id: FileId,
    changed: Timestamp,
}

impl Listed {
    pub fn of(stat: &Stat) -> Self {
        Self {
            id: FileId::of(stat),
            changed: Timestamp::changed(stat),
        }
    }
}

pub(crate) struct Coverage<'a> {
    /// When the walk began, counted from 1970.
    pub began: Duration,
    scratch: Option<&'a Path>,
    /// The latest inodes that were stored, or reported as unreadable.
    held: Vec<u8>,
    /// The earlier ones, or why they could not be kept.
    spilled: io::Result<Option<File>>,
    /// The directories that the walk is in.
    open: Vec<Option<FileId>>,
    /// The directories in which a name vanished, or came to mean another file, before it was read.
    incomplete: HashSet<FileId>,
    devices: HashSet<u64>,
    met_changed_directory: bool,
}

impl<'a> Coverage<'a> {
    /// For a walk that begins now. A temporary file goes into `scratch` if that can be written.
    pub fn new(scratch: Option<&'a Path>) -> Self {
        Self {
            began: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            scratch,
            held: Vec::new(),
            spilled: Ok(None),
            open: Vec::new(),
            incomplete: HashSet::new(),
            devices: HashSet::new(),
            met_changed_directory: false,
        }
    }

    pub fn enter(&mut self, directory: Option<Listed>) {
        self.open.push(directory.map(|directory| directory.id));
        if let Some(Listed { id, changed }) = directory {
            self.add(id);
            self.devices.insert(id.device);
            self.met_changed_directory |= self.is_since_start(changed);
        }
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }

    pub fn add(&mut self, id: FileId) {
        id.write(&mut self.held);
        if self.held.len() >= HELD_BYTES {
            if let Err(error) = self.spill() {
                self.spilled = Err(error);
            }
            self.held.clear();
        }
    }

    /// Notes that an entry which the scan saw in the current directory was not stored.
    pub fn mark_incomplete(&mut self) {
        if self.incomplete.len() < MAX_INCOMPLETE {
            self.incomplete.extend(self.open.last().copied().flatten());
        }
    }

    /// Whether the walk can have missed a moved entry. Such an entry left its directory either
    /// before that was listed, which then had a new change time, or afterwards, and so vanished.
    pub fn is_disturbed(&self) -> bool {
        self.met_changed_directory || !self.incomplete.is_empty()
    }

    /// Whether a change stamped with `time` may have come after the walk began.
    pub fn is_since_start(&self, time: Timestamp) -> bool {
        end_of_tick(time) >= self.began
    }

    pub fn is_incomplete(&self, directory: FileId) -> bool {
        self.incomplete.len() >= MAX_INCOMPLETE || self.incomplete.contains(&directory)
    }

    pub fn is_incomplete_on(&self, device: u64) -> bool {
        self.incomplete.len() >= MAX_INCOMPLETE
            || self.incomplete.iter().any(|id| id.device == device)
    }

    pub fn has_entered(&self, device: u64) -> bool {
        self.devices.contains(&device)
    }

    /// Calls `take` with every inode that the walk dealt with.
    pub fn for_each(&mut self, mut take: impl FnMut(FileId)) -> io::Result<()> {
        let mut read_all = |mut input: &mut dyn BufRead| -> io::Result<()> {
            while !input.fill_buf()?.is_empty() {
                take(FileId::read(&mut input)?);
            }
            Ok(())
        };
        match &mut self.spilled {
            Ok(None) => {}
            Ok(Some(file)) => {
                file.rewind()?;
                read_all(&mut BufReader::new(file))?;
            }
            Err(error) => {
                let cause = format!("a temporary file could not be written: {error}");
                return Err(io::Error::other(cause));
            }
        }
        read_all(&mut &self.held[..])
    }

    fn spill(&mut self) -> io::Result<()> {
        match &mut self.spilled {
            Ok(Some(file)) => file.write_all(&self.held),
            Ok(none) => none
                .insert(Scratch::new(self.scratch).file()?)
                .write_all(&self.held),
            Err(_) => Ok(()),
        }
    }
}
