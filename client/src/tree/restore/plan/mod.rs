//! Walks the stored tree beside the destination: makes directories and special files, decides
//! what must be written, and starts the fetches for it.

mod directories;
mod existing;
mod hard_links;

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Stat};
use rustix::io::Errno;

use self::hard_links::{KeptNames, NOT_LINKED};
use super::attributes::{self, Flaws};
use super::commit::{Finished, Ready};
use super::directory::{Extras, Finish};
use super::file_system::FileSystem;
use super::inode::{kind_of, make_special};
use super::links::Key;
use super::names::{self, Listing};
use super::open::Planned;
use super::partial::{self, Lock, Salvage, Salvaged};
use super::target::Target;
use super::write::{Handle, Order, Unfinished};
use super::{Job, READ_AHEAD_BYTES};

use crate::content::extent::Extent;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::entry::{Content, Node};
use crate::tree::metadata::Metadata;
use crate::tree::queue::Producer;
use crate::tree::read::filter::FilteredWalk;
use crate::tree::read::walk::Event;

/// Counted against the read-ahead for a file that waits there open, so that at most 16 do.
const OPEN_FILE_BYTES: usize = READ_AHEAD_BYTES / 16;

pub(super) struct Planner<'a> {
    walk: FilteredWalk<'a>,
    cursor: Cursor,
    level: Level,
    above: Vec<Level>,
    out: Producer<Planned>,
    job: &'a Job<'a>,
    serial: u64,
    unchanged: u64,
    /// Hard-linked files whose first name could not be put into the table of links.
    unlinkable: HashSet<Key>,
    /// Existing files with several names, by device and inode, and the entry that each stands for.
    claimed: HashMap<(u64, u64), Option<Key>>,
    kept_names: KeptNames,
}

/// A directory of the destination.
pub(super) struct Level {
    /// We made it, so there is nothing in it to look out for.
    is_new: bool,
    /// Its name so far, if it is staged.
    temporary: Option<Vec<u8>>,
    file_system: Arc<FileSystem>,
    finish: Finish,
    /// What it held before. A single file's directory has none: that name is the user's own choice.
    listing: Option<Listing>,
    /// As far as is known before its own listing is used up.
    extras: Extras,
    /// Some of the stored directory's entries cannot be read.
    is_partly_lost: bool,
}

impl Level {
    pub fn existing(
        file_system: Arc<FileSystem>,
        finish: Finish,
        listing: Option<Listing>,
    ) -> Self {
        Self {
            is_new: false,
            temporary: None,
            file_system,
            finish,
            listing,
            extras: Extras::None,
            is_partly_lost: false,
        }
    }
}

impl<'a> Planner<'a> {
    pub fn new(
        walk: FilteredWalk<'a>,
        cursor: Cursor,
        level: Level,
        out: Producer<Planned>,
        job: &'a Job<'a>,
    ) -> Self {
        Self {
            walk,
            cursor,
            level,
            above: Vec::new(),
            out,
            job,
            serial: 0,
            unchanged: 0,
            unlinkable: HashSet::new(),
            claimed: HashMap::new(),
            kept_names: KeptNames::default(),
        }
    }

    /// Plans the inside of a directory, or any other `node` as `name`. Returns how many entries
    /// were already right, and what is left to do to that directory.
    pub fn run(mut self, node: &Node, name: Option<&[u8]>) -> Result<(u64, Finish)> {
        if let Some(name) = name {
            self.leaf(name, node.clone(), None)?;
            return Ok((self.unchanged, Finish::Nothing));
        }
        while let Some(event) = self.walk.next() {
            self.job.reporter.check_cancelled()?;
            match event {
                Event::Begin(entry) if matches!(entry.content, Content::Directory(_)) => {
                    self.enter(*entry)?;
                }
                Event::Begin(mut entry) => {
                    let key = Key::of(&entry);
                    let name = std::mem::take(&mut entry.name);
                    self.leaf(&name, Node::from(*entry), key)?;
                }
                Event::End => self.leave()?,
                Event::Lost(_, error) => {
                    self.level.is_partly_lost = true;
                    self.job.reporter.lost(self.cursor.path(b""), error)?;
                }
                Event::Manifest(_) | Event::Extent(_) => {}
            }
        }
        let finish = self.close_level();
        Ok((self.unchanged, finish))
    }

    /// Plans an entry that is not a directory, up to its `End`.
    fn leaf(&mut self, name: &[u8], node: Node, key: Option<Key>) -> Result<()> {
        let found = self
            .cursor
            .directory()
            .and_then(|at| Ok((self.existing(&at, name)?, at)));
        match found {
            Ok((None, parent)) => self.create(&parent, name, node, key, None),
            Ok((Some(found), parent)) => self.occupied(&parent, name, found, node, key),
            Err(error) => self.give_up(name, &node.content, error),
        }
    }

    /// Plans an entry to take the place of `found`, if that is allowed.
    fn replace(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        found: &Stat,
        mut node: Node,
        key: Option<Key>,
    ) -> Result<()> {
        if !self.job.overwrite {
            return self.give_up(name, &node.content, io::ErrorKind::AlreadyExists.into());
        }
        let kind = kind_of(found);
        if kind == FileType::Directory {
            return match fs::unlinkat(parent, name, AtFlags::REMOVEDIR) {
                Ok(()) => self.create(parent, name, node, key, None),
                Err(error) => self.give_up(name, &node.content, error.into()),
            };
        }
        if node.metadata.is_none() && kind == FileType::RegularFile {
            let parent = parent.as_fd();
            let old = Target::Named { parent, name };
            node.metadata = Some(attributes::inherited_from(old, found));
        }
        self.create(parent, name, node, key, Some(kind))
    }

    /// Plans a new entry. `replaced` is the kind of the one that has its name now.
    fn create(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        node: Node,
        key: Option<Key>,
        replaced: Option<FileType>,
    ) -> Result<()> {
        let is_file: bool = matches!(node.content, Content::File(_));
        let mut ready = Ready {
            name: name.to_vec(),
            temporary: if self.level.temporary.is_some() && is_file && key.is_none() {
                name.to_vec()
            } else {
                self.job.naming.temporary(name)
            },
            size: node.content.size(),
            replaces: replaced.is_some(),
            flaws: Flaws::new(),
        };
        if let Some(listing) = &mut self.level.listing {
            listing.claim_temporary(&ready.temporary);
        }
        if let Some(metadata) = &node.metadata {
            self.job
                .warn_of_acls(&self.level.file_system, &mut self.cursor, name, metadata);
        }
        self.link_kept_name(key);
        let link_to = key.filter(|_| self.first_name(key).is_some());
        if link_to.is_none() && self.is_unlinkable_repeat(key) {
            ready.flaws.push(NOT_LINKED.into());
        }
        if is_file && link_to.is_none() {
            let mut salvage = Salvage::Nothing;
            if !self.level.is_new {
                salvage = Salvage::of_temporary(parent, &ready.temporary);
            }
            if replaced == Some(FileType::RegularFile) && matches!(salvage, Salvage::Nothing) {
                salvage = Salvage::of_existing(parent, name);
            }
            return self.file(parent, name, ready, node, key, salvage);
        }

        if !self.level.is_new {
            partial::remove(parent, &ready.temporary);
        }
        if let Some(key) = link_to {
            self.pass_over(&node.content);
            let bytes = ready.heap_bytes();
            return self.order(Order::Link { key, ready }, bytes);
        }
        match self.special(parent, &ready.temporary, &node) {
            Ok(flaws) => ready.flaws.extend(flaws),
            Err(error) => {
                // exfat-fuse makes a plain file before it fails.
                partial::remove(parent, &ready.temporary);
                return self.give_up(name, &node.content, error);
            }
        }
        self.note_first_name(key, parent, &ready.temporary);
        self.pass_over(&node.content);
        self.pass(Finished::Entry(ready))
    }

    /// Makes a symbolic link, pipe, socket or device, with its metadata.
    fn special(&self, parent: &OwnedFd, name: &[u8], node: &Node) -> io::Result<Flaws> {
        let takes_metadata = !matches!(node.content, Content::Symlink(_))
            || self.level.file_system.has_symlink_metadata(parent, name);
        make_special(parent, name, &node.content)?;
        let parent = parent.as_fd();
        let target = Target::Named { parent, name };
        Ok(match &node.metadata {
            None => Flaws::new(),
            Some(metadata) if takes_metadata => attributes::apply(target, metadata),
            Some(metadata) => attributes::differences(target, &target.stat()?, metadata),
        })
    }

    fn file(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        ready: Ready,
        node: Node,
        key: Option<Key>,
        salvage: Salvage,
    ) -> Result<()> {
        let handle = match &salvage {
            Salvage::InPlace(file) => Ok(Handle::Open(file.clone())),
            _ if key.is_none() && !self.job.is_single => Ok(Handle::Create),
            _ => self.create_early(parent, &ready.temporary, node.metadata.is_some()),
        };
        let handle = match handle {
            Ok(handle) => handle,
            Err(error) => return self.give_up(name, &node.content, error),
        };
        let mut bytes = size_of::<Unfinished>()
            + ready.heap_bytes()
            + node.metadata.as_ref().map_or(0, Metadata::heap_bytes);
        if let Handle::Open(file) = &handle {
            bytes += OPEN_FILE_BYTES;
            if self.job.is_single {
                *self.job.lock.lock() = Some(Lock::take(file, &self.cursor.path(name))?);
            }
        }
        self.note_first_name(key, parent, &ready.temporary);

        self.serial += 1;
        let unfinished = Unfinished {
            serial: self.serial,
            ready,
            metadata: node.metadata,
            key,
            handle,
            is_resumed: matches!(salvage, Salvage::InPlace(_)),
            needs_own_sync: self.needs_own_sync(),
        };
        self.order(Order::Open(Box::new(unfinished)), bytes)?;
        let end = match self.extents(name, salvage)? {
            None => Order::Close,
            Some(error) => {
                self.walk.skip_entry();
                Order::Fail(Box::new(error))
            }
        };
        self.order(end, 0)
    }

    /// Creates a file ahead of the writer: a single one to lock it, any other to link to it.
    fn create_early(&self, parent: &OwnedFd, name: &[u8], has_mode: bool) -> io::Result<Handle> {
        let file = partial::create(parent, name, has_mode)?;
        if self.job.is_single {
            return Ok(Handle::Open(Arc::new(file)));
        }
        let inode = Some(fs::fstat(&file)?.st_ino).filter(|_| self.level.file_system.is_local);
        Ok(Handle::Reopen { inode })
    }

    /// Queues the file's extents for the writer. Returns an error of this file, if one comes before
    /// its `End`.
    fn extents(&mut self, name: &[u8], mut salvage: Salvage) -> Result<Option<Error>> {
        let mut end = 0u64;
        loop {
            self.job.reporter.check_cancelled()?;
            if self.job.is_abandoned(self.serial) {
                self.walk.skip_entry();
                return Ok(None);
            }
            let extent = match self.walk.next() {
                Some(Event::Extent(extent)) => extent,
                Some(Event::Manifest(_)) => continue,
                Some(Event::Lost(_, error)) => return Ok(Some(error)),
                Some(Event::End | Event::Begin(_)) | None => return Ok(None),
            };
            let offset = end;
            let length = extent.length();
            end += length;
            match (salvage.take(offset, &extent), extent) {
                (Err(error), _) => {
                    return Ok(Some(Error::io("write", self.cursor.path(name), error)));
                }
                (Ok(Salvaged::Bytes(bytes)), _) | (Ok(Salvaged::No), Extent::Inline(bytes)) => {
                    self.order(
                        Order::Bytes {
                            offset,
                            bytes: bytes.into(),
                        },
                        length as usize,
                    )?;
                }
                (Ok(Salvaged::No), extent) => {
                    match self.job.fetcher.fetch(self.job.source, &extent) {
                        Some(arriving) => {
                            let bytes = arriving.cost();
                            self.out.push(
                                Planned::Fetching {
                                    serial: self.serial,
                                    offset,
                                    arriving,
                                },
                                bytes,
                            )?;
                        }
                        None => self.job.reporter.progress.advance(length),
                    }
                }
                (Ok(Salvaged::AlreadyThere), _) => self.job.reporter.progress.advance(length),
            }
        }
    }

    /// The entry that has this very name.
    fn existing(&mut self, parent: &OwnedFd, name: &[u8]) -> io::Result<Option<Stat>> {
        if self.level.is_new {
            return Ok(None);
        }
        let found = match fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(None),
            found => found?,
        };
        if let Some(listing) = &mut self.level.listing {
            if listing.lacks(name) {
                return Err(names::collision());
            }
            listing.claim(name);
        }
        Ok(Some(found))
    }

    /// Whether what is written here is beyond the reach of the committer's `syncfs`.
    fn needs_own_sync(&self) -> bool {
        self.job.is_single || !self.level.file_system.is_local
    }

    fn order(&self, order: Order, bytes: usize) -> Result<()> {
        self.out.push(Planned::Order(order, bytes), bytes)
    }

    fn pass(&self, finished: Finished) -> Result<()> {
        let bytes = finished.queued_bytes();
        self.order(Order::Pass(finished), bytes)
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
