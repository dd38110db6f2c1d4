//! Walks a local tree in name order and decides, for each entry, to leave it out, reuse what the
//! cache knows, or have it read.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use dhtfs_storage::BlockId;
use ignore::gitignore::Gitignore;
use rustix::fs::{AtFlags, FileType, OFlags, Stat, fstat, major, minor, readlinkat, statat};
use sha2::{Digest, Sha256};

use super::cache::{self, Record, Stamp};
use super::claims::Claims;
use super::names::Names;
use super::{StoreOptions, xattrs};
use crate::content::File;
use crate::error::{Error, Result};
use crate::tree::cursor::{Cursor, open_file};
use crate::tree::entry::{Content, Entry, MAX_DEPTH, MAX_NAME_BYTES};
use crate::tree::metadata::{Metadata, Xattrs};
use crate::tree::problems::Reporter;

const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8; 43] = b"Signature: 8a477f597d28d172789f06886806bc55";

/// What the scan found. The top directory has an empty name.
pub(super) enum Item {
    Enter(Vec<u8>, Metadata),
    Leave,
    /// A regular file that must be read. It replaces whatever was offered under its name.
    Read(Vec<u8>),
    /// A cached file: its name and stamp, then the claimed blocks it reaches, then its entry.
    Offer(Vec<u8>, Stamp),
    Reached(BlockId),
    Reuse(Box<Entry>),
    /// Neither a directory nor a regular file.
    Special(Box<Entry>),
}

impl Item {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Enter(name, metadata) => name.len() + metadata.heap_bytes(),
            Self::Read(name) | Self::Offer(name, _) => name.len(),
            Self::Reuse(entry) | Self::Special(entry) => size_of::<Entry>() + entry.heap_bytes(),
            Self::Leave | Self::Reached(_) => 0,
        }
    }
}

pub(super) struct Scanner<'a> {
    cursor: Cursor,
    options: &'a StoreOptions,
    excludes: Gitignore,
    top: Stat,
    home: Option<Stat>,
    cache: cache::Reader<'a>,
    claims: Claims<'a>,
    reporter: &'a Reporter<'a>,
}

impl<'a> Scanner<'a> {
    pub fn new(
        mut cursor: Cursor,
        real: &Path,
        options: &'a StoreOptions,
        cache: cache::Reader<'a>,
        claims: Claims<'a>,
        reporter: &'a Reporter<'a>,
    ) -> Result<Self> {
        let path = cursor.path(b"");
        let top = cursor.directory().and_then(|top| Ok(fstat(top)?));
        let top = top.map_err(|error| Error::io("read", &path, error))?;
        let home = options
            .home
            .as_ref()
            .and_then(|home| rustix::fs::stat(home).ok());
        let typed = std::path::absolute(&path).unwrap_or(path);
        let excludes = options.excludes.matcher(&[real, &typed])?;
        Ok(Self {
            cursor,
            options,
            excludes,
            top,
            home,
            cache,
            claims,
            reporter,
        })
    }

    /// The device of the top.
    pub fn device(&self) -> u64 {
        self.top.st_dev
    }

    /// Scans the cursor's directory, or only `file` in it.
    pub fn run(mut self, file: Option<&[u8]>) -> Result<()> {
        match file {
            Some(name) => {
                let stat = self
                    .stat(name)
                    .map_err(|e| unreadable(&mut self.cursor, name, e))?;
                self.file(name.to_vec(), &stat)?;
            }
            None => self.tree()?,
        }
        self.claims.settle()
    }

    fn tree(&mut self) -> Result<()> {
        let top = self.top;
        if self.is_home(&top) {
            return Err(Error::SourceIsHome {
                path: self.cursor.path(b""),
            });
        }
        let (names, xattrs) = self
            .list()
            .map_err(|e| unreadable(&mut self.cursor, b"", e))?;
        self.claims
            .push(Item::Enter(Vec::new(), Metadata::of(&top, xattrs)))?;
        self.cache.enter(b"");
        let mut levels = vec![names];
        while let Some(names) = levels.last_mut() {
            self.reporter.check_cancelled()?;
            match names
                .next()
                .map_err(|error| Error::io("sort", self.cursor.path(b""), error))?
            {
                Some(name) => levels.extend(self.entry(name)?),
                None => {
                    levels.pop();
                    self.cursor.leave();
                    self.cache.leave();
                    self.claims.push(Item::Leave)?;
                }
            }
        }
        Ok(())
    }

    /// Deals with one name. For a directory, enters it and returns its names.
    fn entry(&mut self, name: Vec<u8>) -> Result<Option<Names>> {
        let stat = self.stat(&name);
        let kind = stat
            .as_ref()
            .map_or(FileType::Unknown, |s| FileType::from_raw_mode(s.st_mode));
        // What cannot even be looked at may well be the directory that a rule means.
        let may_be_directory = matches!(kind, FileType::Directory | FileType::Unknown);
        let is_excluded =
            |_: &Path, below: &Path| self.excludes.matched(below, may_be_directory).is_ignore();
        if self.cursor.with_paths(&name, is_excluded) {
            return Ok(None);
        }
        match (stat, kind) {
            (Err(error), _) => self.fail(&name, error)?,
            (Ok(stat), FileType::Directory) => return self.directory(name, &stat),
            (Ok(stat), FileType::RegularFile) => self.file(name, &stat)?,
            (Ok(stat), _) => match self.special(&name, &stat) {
                Ok(entry) => self.claims.push(Item::Special(Box::new(entry)))?,
                Err(error) => self.fail(&name, error)?,
            },
        }
        Ok(None)
    }

    fn stat(&mut self, name: &[u8]) -> io::Result<Stat> {
        if name.len() > MAX_NAME_BYTES {
            return Err(rustix::io::Errno::NAMETOOLONG.into());
        }
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        Ok(statat(self.cursor.directory()?, name, flags)?)
    }

    fn directory(&mut self, name: Vec<u8>, stat: &Stat) -> Result<Option<Names>> {
        if self.is_home(stat) {
            return Ok(None);
        }
        self.cursor.enter(&name);
        let listed = if self.options.one_file_system && stat.st_dev != self.top.st_dev {
            Ok(Default::default())
        } else if self.cursor.depth() > MAX_DEPTH {
            Err(io::Error::other(format!(
                "it lies more than {MAX_DEPTH} directories deep"
            )))
        } else {
            self.list()
        };
        let (names, xattrs) = match listed {
            Ok(listed) => listed,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.cursor.leave();
                return self.fail(&name, error).map(|()| None);
            }
            Err(error) => self.fail(b"", error).map(|()| Default::default())?,
        };
        self.cache.enter(&name);
        self.claims
            .push(Item::Enter(name, Metadata::of(stat, xattrs)))?;
        Ok(Some(names))
    }

    fn list(&mut self) -> io::Result<(Names, Xattrs)> {
        let directory = self.cursor.directory()?;
        let names = if self.options.exclude_caches && is_tagged_cache(&directory) {
            Names::only(CACHE_TAG)
        } else {
            Names::read(&directory, self.options.cache.as_deref())?
        };
        Ok((names, self.or_no_xattrs(b"", xattrs::of_open(&directory))))
    }

    fn file(&mut self, name: Vec<u8>, stat: &Stat) -> Result<()> {
        let stamp = Stamp::of(stat);
        self.reporter.progress.add_total(stamp.size);
        // A file that was begun twice is in the cache twice, and only the last has an end.
        while self.cache.find(&name, stamp) {
            self.claims.push(Item::Offer(name.clone(), stamp))?;
            while let Some(record) = self.cache.rest_of_file() {
                match record {
                    Record::Block(id) => self.claims.push(Item::Reached(id))?,
                    Record::End(cached, extent) => {
                        let metadata = Metadata::of(stat, cached.xattrs);
                        let hard_link = hard_link(stat, self.top.st_dev);
                        let content = Content::File(File(extent));
                        let entry = Entry {
                            name,
                            metadata,
                            content,
                            hard_link,
                        };
                        return self.claims.push(Item::Reuse(Box::new(entry)));
                    }
                    _ => break,
                }
            }
        }
        self.claims.push(Item::Read(name))
    }

    fn special(&mut self, name: &[u8], stat: &Stat) -> io::Result<Entry> {
        let directory = self.cursor.directory()?;
        let (major, minor) = (major(stat.st_rdev), minor(stat.st_rdev));
        let content = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Symlink => Content::Symlink(readlinkat(&directory, name, [])?.into_bytes()),
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::CharacterDevice => Content::CharDevice { major, minor },
            FileType::BlockDevice => Content::BlockDevice { major, minor },
            _ => return Err(io::Error::other("it is of an unknown kind")),
        };
        let xattrs = self.or_no_xattrs(name, xattrs::of_name(directory.as_fd(), name));
        let (metadata, hard_link) = (Metadata::of(stat, xattrs), hard_link(stat, self.top.st_dev));
        Ok(Entry {
            name: name.to_vec(),
            metadata,
            content,
            hard_link,
        })
    }

    fn or_no_xattrs(&mut self, name: &[u8], xattrs: io::Result<Xattrs>) -> Xattrs {
        xattrs.unwrap_or_else(|error| {
            self.reporter.flawed(Error::io(
                "read the attributes of",
                self.cursor.path(name),
                error,
            ));
            Xattrs::new()
        })
    }

    fn is_home(&self, stat: &Stat) -> bool {
        self.home
            .is_some_and(|home| (home.st_dev, home.st_ino) == (stat.st_dev, stat.st_ino))
    }

    fn fail(&mut self, name: &[u8], error: io::Error) -> Result<()> {
        self.reporter
            .failed(unreadable(&mut self.cursor, name, error))
    }
}

pub(super) fn unreadable(cursor: &mut Cursor, name: &[u8], error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::Vanished {
            path: cursor.path(name),
        },
        _ => Error::io("read", cursor.path(name), error),
    }
}

/// The group that all names of this inode share. It is a function of the inode, so no table of
/// those seen is needed. The top's device counts as 0, because its number may not last.
pub(super) fn hard_link(stat: &Stat, top_device: u64) -> Option<u64> {
    (stat.st_nlink > 1).then(|| {
        let device = if stat.st_dev == top_device {
            0
        } else {
            stat.st_dev
        };
        let digest = Sha256::digest([device.to_le_bytes(), stat.st_ino.to_le_bytes()].concat());
        digest
            .first_chunk()
            .copied()
            .map_or(0, u64::from_le_bytes)
            .max(1)
    })
}

fn is_tagged_cache(directory: &OwnedFd) -> bool {
    let mut start = [0; CACHE_SIGNATURE.len()];
    let tag = open_file(directory, CACHE_TAG, OFlags::RDONLY);
    tag.and_then(|mut tag| tag.read_exact(&mut start)).is_ok() && start == *CACHE_SIGNATURE
}
