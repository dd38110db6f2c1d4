//! Walks the stored tree beside the destination: makes directories and special files, decides
//! what must be written, and starts the fetches for it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{self, AtFlags, FileType, Mode, Stat};
use rustix::io::Errno;

use super::Job;
use super::attributes::{self, Target};
use super::commit::Finished;
use super::inode::{is_same, kind_of, make_special};
use super::links::Key;
use super::partial::{self, Lock, Salvage, Salvaged};
use super::write::{Order, Unfinished};
use crate::blocks::BlockSource;
use crate::content::extent::Extent;
use crate::content::frontier::FETCH_BYTES;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::entry::{Content, Entry, Node};
use crate::tree::metadata::Metadata;
use crate::tree::queue::Producer;
use crate::tree::walk::{Event, Walk};

/// Counted against the read-ahead for a file that waits there open, to bound descriptors.
const OPEN_FILE_BYTES: usize = 512 << 10;

pub(super) struct Planner<'a> {
    source: &'a dyn BlockSource,
    walk: Walk<'a>,
    cursor: Cursor,
    level: Level,
    above: Vec<Level>,
    out: Producer<Order>,
    job: &'a Job<'a>,
    serial: u64,
    unchanged: u64,
    is_single: bool,
}

/// A directory of the destination.
#[derive(Default)]
struct Level {
    /// We made it, so there is nothing in it to look out for.
    is_new: bool,
    device: u64,
    metadata: Metadata,
}

impl<'a> Planner<'a> {
    pub fn new(
        source: &'a dyn BlockSource,
        content: &Content,
        cursor: Cursor,
        device: u64,
        out: Producer<Order>,
        job: &'a Job<'a>,
    ) -> Self {
        let (walk, level) = (
            Walk::new(source, content),
            Level {
                device,
                ..Level::default()
            },
        );
        let (above, is_single) = (Vec::new(), !matches!(content, Content::Directory(_)));
        Self {
            source,
            walk,
            cursor,
            level,
            above,
            out,
            job,
            serial: 0,
            unchanged: 0,
            is_single,
        }
    }

    /// Plans the inside of a directory, or any other `node` as `name`. Returns how many entries
    /// were already right.
    pub fn run(mut self, node: &Node, name: Option<&[u8]>) -> Result<u64> {
        if let Some(name) = name {
            return self.leaf(name, node.clone(), None).map(|()| 0);
        }
        while let Some(event) = self.walk.next() {
            self.job.reporter.check_cancelled()?;
            match event {
                Event::Begin(entry) if matches!(entry.content, Content::Directory(_)) => {
                    self.enter(*entry)?;
                }
                Event::Begin(mut entry) => {
                    let key =
                        Key::of(&entry).filter(|_| self.level.device == self.job.links.device);
                    let name = std::mem::take(&mut entry.name);
                    self.leaf(&name, Node::from(*entry), key)?;
                }
                Event::End => self.leave()?,
                Event::Lost(_, error) => self.job.reporter.lost(self.cursor.path(b""), error)?,
                Event::Manifest(_) | Event::Extent(_) => {}
            }
        }
        Ok(self.unchanged)
    }

    fn enter(&mut self, entry: Entry) -> Result<()> {
        let name = &entry.name[..];
        let is_new = match self.make_directory(name) {
            Ok(is_new) => is_new,
            Err(error) => return self.give_up(name, &entry.content, error),
        };
        let mut device = self.level.device;
        self.cursor.enter(name);
        if !is_new {
            match self.reuse_directory() {
                Ok(found) => device = found,
                Err(error) => {
                    self.cursor.leave();
                    return self.give_up(name, &entry.content, error);
                }
            }
        }
        let level = Level {
            is_new,
            device,
            metadata: entry.metadata,
        };
        self.above.push(std::mem::replace(&mut self.level, level));
        let bytes = entry.name.len();
        self.out
            .push(Order::Pass(Finished::Enter(entry.name)), bytes)
    }

    /// Returns whether the directory is new.
    fn make_directory(&mut self, name: &[u8]) -> io::Result<bool> {
        let parent = self.cursor.directory()?;
        if let Some(stat) = self.existing(&parent, name)? {
            if kind_of(&stat) == FileType::Directory {
                if stat.st_mode & 0o500 != 0o500 {
                    // It must be opened before its mode can be set through a descriptor. If it
                    // is not ours, opening it reports that.
                    let mode = Mode::from_raw_mode(stat.st_mode | 0o700);
                    let _ = fs::chmodat(&parent, name, mode, AtFlags::empty());
                }
                return Ok(false);
            } else if !self.job.overwrite {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            fs::unlinkat(&parent, name, AtFlags::empty())?;
        }
        fs::mkdirat(&parent, name, Mode::RWXU)?;
        Ok(true)
    }

    /// Returns the directory's device.
    fn reuse_directory(&mut self) -> io::Result<u64> {
        let directory = self.cursor.directory()?;
        attributes::prepare_directory(&directory);
        let device = fs::fstat(&directory)?.st_dev;
        self.job.devices.lock().entry(device).or_insert(directory);
        Ok(device)
    }

    fn leave(&mut self) -> Result<()> {
        let Some(above) = self.above.pop() else {
            return Ok(());
        };
        let metadata = std::mem::replace(&mut self.level, above).metadata;
        self.cursor.leave();
        let bytes = metadata.heap_bytes();
        self.out.push(Order::Pass(Finished::Leave(metadata)), bytes)
    }

    /// Plans an entry that is not a directory, up to its `End`.
    fn leaf(&mut self, name: &[u8], node: Node, key: Option<Key>) -> Result<()> {
        let found = self
            .cursor
            .directory()
            .and_then(|at| Ok((self.existing(&at, name)?, at)));
        let (existing, parent) = match found {
            Ok(found) => found,
            Err(error) => return self.give_up(name, &node.content, error),
        };
        match existing {
            Some(stat) if !self.job.overwrite => {
                if self.is_single || !is_same(&parent, name, &stat, &node) {
                    return self.give_up(name, &node.content, io::ErrorKind::AlreadyExists.into());
                }
                key.inspect(|&key| self.job.links.insert(key, &parent, name));
                self.unchanged += 1;
                self.cursor
                    .with_paths(name, |path, _| self.job.reporter.progress.file_done(path));
                self.pass_over(&node.content);
                return Ok(());
            }
            Some(stat) if kind_of(&stat) == FileType::Directory => {
                if let Err(error) = fs::unlinkat(&parent, name, AtFlags::REMOVEDIR) {
                    return self.give_up(name, &node.content, error.into());
                }
            }
            _ => {}
        }

        let temporary = self.job.naming.temporary(name);
        let mut salvage = Salvage::Nothing;
        let known = key.filter(|&key| self.job.links.contains(key));
        if matches!(node.content, Content::File(_)) && known.is_none() {
            if !self.level.is_new {
                salvage = Salvage::of_temporary(&parent, &temporary);
            }
            let is_file = existing.is_some_and(|stat| kind_of(&stat) == FileType::RegularFile);
            if is_file && matches!(salvage, Salvage::Nothing) {
                salvage = Salvage::of_existing(&parent, name);
            }
            return self.file(&parent, name, temporary, node, key, salvage);
        }

        if !self.level.is_new {
            partial::remove(&parent, &temporary);
        }
        if known.is_none() {
            if let Err(error) = make_special(&parent, &temporary, &node.content) {
                return self.give_up(name, &node.content, error);
            }
            if let Some(metadata) = &node.metadata {
                let is_symlink = matches!(node.content, Content::Symlink(_));
                let target = Target::Named {
                    parent: parent.as_fd(),
                    name: &temporary,
                    is_symlink,
                };
                attributes::apply(target, metadata, &mut self.cursor, name, self.job);
            }
            key.inspect(|&key| self.job.links.insert(key, &parent, &temporary));
        }
        self.pass_over(&node.content);
        let (name, size) = (name.to_vec(), node.content.size());
        let bytes = name.len() + temporary.len();
        let order = match known {
            Some(key) => Order::Link {
                key,
                name,
                temporary,
                size,
            },
            None => Order::Pass(Finished::Entry {
                name,
                temporary,
                size,
                file: None,
            }),
        };
        self.out.push(order, bytes)
    }

    fn file(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        temporary: Vec<u8>,
        node: Node,
        key: Option<Key>,
        salvage: Salvage,
    ) -> Result<()> {
        // The writer creates most files, so that those waiting for it hold no descriptor.
        let file = match &salvage {
            Salvage::InPlace(file) => Some(file.clone()),
            _ if key.is_none() && !self.is_single => None,
            _ => match partial::create(parent, &temporary, node.metadata.is_some()) {
                Ok(file) => Some(Arc::new(file)),
                Err(error) => return self.give_up(name, &node.content, error),
            },
        };
        if let (Some(file), true) = (&file, self.is_single) {
            *self.job.lock.lock() = Some(Lock::take(file, &self.cursor.path(name))?);
        }
        key.inspect(|&key| self.job.links.insert(key, parent, &temporary));

        self.serial += 1;
        let bytes = size_of::<Unfinished>()
            + name.len()
            + node.metadata.as_ref().map_or(0, Metadata::heap_bytes)
            + file.as_ref().map_or(0, |_| OPEN_FILE_BYTES);
        let unfinished = Unfinished {
            serial: self.serial,
            name: name.to_vec(),
            temporary,
            size: node.content.size(),
            metadata: node.metadata,
            key,
            file,
            is_resumed: matches!(salvage, Salvage::InPlace(_)),
            is_single: self.is_single,
        };
        self.out.push(Order::Open(Box::new(unfinished)), bytes)?;
        let end = match self.extents(name, salvage)? {
            None => Order::Close,
            Some(error) => {
                self.walk.skip_entry();
                Order::Fail(Box::new(error))
            }
        };
        self.out.push(end, 0)
    }

    /// Orders the file's bytes. Returns an error of this file, if one comes before its `End`.
    fn extents(&mut self, name: &[u8], mut salvage: Salvage) -> Result<Option<Error>> {
        let mut end = 0u64;
        loop {
            self.job.reporter.check_cancelled()?;
            if self.job.abandoned.load(Ordering::Relaxed) == self.serial {
                self.walk.skip_entry();
                return Ok(None);
            }
            let extent = match self.walk.next() {
                Some(Event::Extent(extent)) => extent,
                Some(Event::Manifest(_)) => continue,
                Some(Event::Lost(_, error)) => return Ok(Some(error)),
                Some(Event::End | Event::Begin(_)) | None => return Ok(None),
            };
            let (offset, length) = (end, extent.length());
            end += length;
            match (salvage.take(offset, &extent), extent) {
                (Err(error), _) => {
                    return Ok(Some(Error::io("write", self.cursor.path(name), error)));
                }
                (Ok(Salvaged::Bytes(bytes)), _) | (Ok(Salvaged::No), Extent::Inline(bytes)) => {
                    self.out
                        .push(Order::Bytes { offset, bytes }, length as usize)?;
                }
                (Ok(Salvaged::No), Extent::Chunk(block)) => {
                    let order = Order::Chunk {
                        offset,
                        block,
                        pending: block.fetch(self.source),
                    };
                    self.out.push(order, length as usize + FETCH_BYTES)?;
                }
                _ => self.job.reporter.progress.advance(length),
            }
        }
    }

    fn existing(&self, parent: &OwnedFd, name: &[u8]) -> io::Result<Option<Stat>> {
        if self.level.is_new {
            return Ok(None);
        }
        match fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(stat?)),
        }
    }

    fn pass_over(&mut self, content: &Content) {
        self.walk.skip_entry();
        self.job.reporter.progress.advance(content.size());
    }

    fn give_up(&mut self, name: &[u8], content: &Content, error: io::Error) -> Result<()> {
        self.pass_over(content);
        self.job.unwritable(self.cursor.path(name), error)
    }
}
