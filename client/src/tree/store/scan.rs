//! Walks a local tree in name order and decides, for each entry, to leave it out, reuse what the
//! cache knows, or have it read.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use dhtfs_storage::BlockId;
use rustix::fs::{AtFlags, FileType, Stat, fstat, major, minor, readlinkat, statat};

use super::cache::volume::{Tracking, Volume, Volumes, digest};
use super::cache::{self, Record, Stamp};
use super::changes::coverage::{FileId, Listed};
use super::claims::Claims;
use super::exclude::Matcher;
use super::home::Home;
use super::mounts::{self, MountNames};
use super::names::{Names, Wanted};
use super::open::{keep_access_time, open_to_read, open_without_access_time};
use super::pack_index::SparsePacks;
use super::prefetch::Prefetcher;
use super::{StoreOptions, xattrs};
use crate::blocks::{Omission, Progress};
use crate::content::File;
use crate::content::extent::Extent;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::entry::{Content, Entry, MAX_DEPTH, MAX_NAME_BYTES};
use crate::tree::metadata::{Metadata, Xattrs};
use crate::tree::problems::Reporter;

const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8; 43] = b"Signature: 8a477f597d28d172789f06886806bc55";
/// The scan runs ahead by this many times its queue, in bytes that the kernel is reading.
const PREFETCH_DIVISOR: usize = 32;

/// What the scan found. The top directory has an empty name.
pub(super) enum Item {
    /// A directory. A mount point that is left out is not [`Listed`].
    Enter(Vec<u8>, Metadata, Option<Listed>),
    Leave,
    /// A regular file that must be read. It replaces whatever was offered under its name.
    Read {
        name: Vec<u8>,
        id: FileId,
        /// How much of it the kernel has been asked to read ahead.
        prefetched_bytes: usize,
    },
    /// A cached file: its name and stamp, then the claimed blocks it reaches, then its entry.
    Offer(Vec<u8>, Stamp),
    Reached(BlockId),
    Reuse(Box<Entry>, FileId),
    /// Neither a directory nor a regular file.
    Special(Box<Entry>, FileId),
    /// A name that was listed, and gone when the scan came to it.
    Vanished(Vec<u8>),
}

impl Item {
    /// What it counts for in a queue. Bytes that are read ahead count a little, which bounds them too.
    pub fn queued_bytes(&self) -> usize {
        match self {
            Self::Enter(name, metadata, _) => name.len() + metadata.heap_bytes(),
            Self::Read {
                name,
                prefetched_bytes,
                ..
            } => name.len() + prefetched_bytes / PREFETCH_DIVISOR,
            Self::Offer(name, _) | Self::Vanished(name) => name.len(),
            Self::Reuse(entry, _) | Self::Special(entry, _) => {
                size_of::<Entry>() + entry.heap_bytes()
            }
            Self::Leave | Self::Reached(_) => 0,
        }
    }
}

pub(super) struct Scanner<'a> {
    cursor: Cursor,
    options: &'a StoreOptions,
    excludes: &'a Matcher,
    top: Stat,
    home: Home,
    mount_names: MountNames,
    volumes: &'a Volumes,
    caches: Vec<cache::Reader<'a>>,
    sparse: &'a SparsePacks,
    claims: Claims<'a>,
    prefetcher: Prefetcher,
    reporter: &'a Reporter<'a>,
}

impl<'a> Scanner<'a> {
    pub fn new(
        mut cursor: Cursor,
        excludes: &'a Matcher,
        options: &'a StoreOptions,
        (caches, sparse): (Vec<cache::Reader<'a>>, &'a SparsePacks),
        claims: Claims<'a>,
        reporter: &'a Reporter<'a>,
        volumes: &'a Volumes,
    ) -> Result<Self> {
        let path = cursor.path(b"");
        let top = cursor.directory().and_then(|top| Ok(fstat(top)?));
        let top = top.map_err(|error| Error::io("read", &path, error))?;
        Ok(Self {
            cursor,
            options,
            excludes,
            top,
            home: Home::find(options.home.as_deref(), volumes),
            mount_names: MountNames::read(),
            volumes,
            caches,
            sparse,
            claims,
            prefetcher: Prefetcher::default(),
            reporter,
        })
    }

    /// The device of the top.
    pub fn device(&self) -> u64 {
        self.top.st_dev
    }

    /// Scans the cursor's directory, or only `file` in it. Returns the caches that it has replaced.
    pub fn run(mut self, file: Option<&[u8]>) -> Result<Vec<PathBuf>> {
        match file {
            Some(name) => {
                let stat = self
                    .stat(name)
                    .map_err(|e| unreadable(&mut self.cursor, name, e))?;
                self.file(name.to_vec(), &stat)?;
            }
            None => self.tree()?,
        }
        self.claims.flush()?;
        let caches = self.caches.into_iter();
        Ok(caches.filter_map(cache::Reader::into_superseded).collect())
    }

    fn tree(&mut self) -> Result<()> {
        let top = self.top;
        if self.home.is_root(&top) {
            return Err(Error::SourceIsHome {
                path: self.cursor.path(b""),
            });
        }
        let (names, xattrs) = self
            .list()
            .map_err(|e| unreadable(&mut self.cursor, b"", e))?;
        let listed = self.listed(&top);
        self.announce(Vec::new(), Metadata::of(&top, xattrs), Some(listed))?;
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
                    self.caches.iter_mut().for_each(cache::Reader::leave);
                    self.claims.push(Item::Leave)?;
                }
            }
        }
        Ok(())
    }

    /// Deals with one name. For a directory, enters it and returns its names.
    fn entry(&mut self, name: Vec<u8>) -> Result<Option<Names>> {
        // A mount may refuse a `stat` or never answer it, so it is recognised without one.
        if self.mount_names.contains(&name)
            && let Some(device) = self.mounted_directory(&name)
        {
            if self.is_excluded(&name, true) {
                return Ok(None);
            }
            if let Some(why) = self.boundary(device) {
                return self.skip_mount(name, why).map(Some);
            }
        }
        let stat = self.stat(&name);
        let kind = stat
            .as_ref()
            .map_or(FileType::Unknown, |s| FileType::from_raw_mode(s.st_mode));
        // What cannot even be looked at may well be the directory that a rule means.
        let may_be_directory = matches!(kind, FileType::Directory | FileType::Unknown);
        if self.is_excluded(&name, may_be_directory) {
            return Ok(None);
        }
        match (stat, kind) {
            (Err(error), _) => self.fail(&name, error)?,
            (Ok(stat), FileType::Directory) => return self.directory(name, &stat),
            (Ok(stat), FileType::RegularFile) => self.file(name, &stat)?,
            (Ok(stat), _) => match self.special(&name, &stat) {
                Ok(entry) => self
                    .claims
                    .push(Item::Special(Box::new(entry), FileId::of(&stat)))?,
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

    fn is_excluded(&mut self, name: &[u8], is_directory: bool) -> bool {
        self.cursor.with_paths(name, |_, below| {
            (self.excludes).excludes(below.as_os_str().as_bytes(), is_directory)
        })
    }

    fn mounted_directory(&mut self, name: &[u8]) -> Option<u64> {
        mounts::device_of_directory(&*self.cursor.directory().ok()?, name)
    }

    /// Why a directory on `device`, in the current one, is not to be entered.
    fn boundary(&mut self, device: u64) -> Option<Omission> {
        if device == self.top.st_dev {
            return None;
        }
        let parent = self.cursor.directory().ok();
        let parent = parent.and_then(|parent| fstat(parent).ok());
        if parent.is_some_and(|parent| parent.st_dev == device) {
            None
        } else if mounts::is_dhtfs(device) {
            Some(Omission::DhtfsMount)
        } else {
            (self.options.one_file_system).then_some(Omission::OtherFileSystem)
        }
    }

    /// Enters the mount point `name` as an empty directory, without waiting for what is mounted.
    fn skip_mount(&mut self, name: Vec<u8>, why: Omission) -> Result<Names> {
        let parent = self.cursor.directory().ok();
        let stat = parent.and_then(|parent| mounts::cached_stat(&*parent, &name).ok());
        let subvolume = stat.as_ref().and_then(mounts::as_subvolume);
        self.omit(&name, subvolume.unwrap_or(why));
        self.cursor.enter(&name);
        self.announce(name, mounts::mount_point_metadata(stat, &self.top), None)?;
        Ok(Names::default())
    }

    fn omit(&mut self, name: &[u8], why: Omission) {
        let path = self.cursor.path(name);
        self.reporter.progress.left_out(&path, why);
    }

    /// Tells the caches and the reading thread of the directory that the cursor has entered.
    fn announce(
        &mut self,
        name: Vec<u8>,
        metadata: Metadata,
        listed: Option<Listed>,
    ) -> Result<()> {
        self.caches.iter_mut().for_each(|cache| cache.enter(&name));
        self.claims.push(Item::Enter(name, metadata, listed))
    }

    fn directory(&mut self, name: Vec<u8>, stat: &Stat) -> Result<Option<Names>> {
        if let Some(why) = self.boundary(stat.st_dev) {
            return self.skip_mount(name, why).map(Some);
        }
        self.cursor.enter(&name);
        let directory = self.cursor.directory().ok();
        let volume = directory.map(|directory| self.volumes.of(stat.st_dev, &*directory));
        if self.home.contains(&name, stat, volume.as_ref()) {
            self.omit(b"", Omission::Home);
            self.cursor.leave();
            return Ok(None);
        }
        if volume.is_some_and(|volume| volume.is_placeholder(stat)) {
            self.omit(b"", Omission::NestedSubvolume);
        }
        let listed = if self.cursor.depth() > MAX_DEPTH {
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
        let listed = self.listed(stat);
        self.announce(name, Metadata::of(stat, xattrs), Some(listed))?;
        Ok(Some(names))
    }

    /// The current directory after its names were read. The `stat` from `before` that would not
    /// show that an entry was moved out in between.
    fn listed(&mut self, before: &Stat) -> Listed {
        let directory = self.cursor.directory().ok();
        let after = directory.and_then(|directory| fstat(directory).ok());
        Listed::of(after.as_ref().unwrap_or(before))
    }

    fn list(&mut self) -> io::Result<(Names, Xattrs)> {
        let directory = self.cursor.directory()?;
        keep_access_time(&*directory);
        let progress = self.reporter.progress;
        let names = if self.options.exclude_caches && is_tagged_cache(&directory, progress) {
            Names::only(CACHE_TAG)
        } else {
            Names::read(&directory, Wanted::All, self.options.cache.as_deref())?
        };
        Ok((names, self.or_no_xattrs(b"", xattrs::of_open(&directory))))
    }

    fn file(&mut self, name: Vec<u8>, stat: &Stat) -> Result<()> {
        self.reporter.progress.add_total(stat.st_size as u64);
        let id = FileId::of(stat);
        let volume = self.volume_of_file(&name, stat);
        let Some(volume) = volume.filter(|volume| volume.tracking != Tracking::Unreliable) else {
            return self.have_read(name, stat);
        };
        let stamp = Stamp::of(stat, &volume);
        for cache in &mut self.caches {
            // A file that was begun twice is in a cache twice, and only the last has an end.
            while cache.find(&name, stamp) {
                self.claims.push(Item::Offer(name.clone(), stamp))?;
                while let Some(record) = cache.rest_of_file() {
                    match record {
                        Record::Block(id) if self.sparse.contains(id)? => break,
                        Record::End(_, Extent::Packed(_)) if !self.options.packs => break,
                        Record::Block(id) => self.claims.push(Item::Reached(id))?,
                        Record::End(cached, extent) => {
                            let entry = Entry {
                                name,
                                metadata: Metadata::of(stat, cached.xattrs),
                                content: Content::File(File(extent)),
                                hard_link: hard_link(stat, self.top.st_dev),
                            };
                            return self.claims.push(Item::Reuse(Box::new(entry), id));
                        }
                        _ => break,
                    }
                }
            }
        }
        self.have_read(name, stat)
    }

    fn have_read(&mut self, name: Vec<u8>, stat: &Stat) -> Result<()> {
        let open = || open_without_access_time(&*self.cursor.directory()?, &name);
        let prefetched_bytes: usize = self.prefetcher.announce(stat.st_size as u64, open);
        self.claims.push(Item::Read {
            name,
            id: FileId::of(stat),
            prefetched_bytes,
        })
    }

    /// Opens the file only if it is the first thing met on its device.
    fn volume_of_file(&mut self, name: &[u8], stat: &Stat) -> Option<Volume> {
        self.volumes.known(stat.st_dev).or_else(|| {
            let directory = self.cursor.directory().ok()?;
            let file = open_to_read(&directory, name, self.reporter.progress).ok()?;
            Some(self.volumes.of(fstat(&file).ok()?.st_dev, &file))
        })
    }

    fn special(&mut self, name: &[u8], stat: &Stat) -> io::Result<Entry> {
        let directory = self.cursor.directory()?;
        let major = major(stat.st_rdev);
        let minor = minor(stat.st_rdev);
        let content = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Symlink => Content::Symlink(readlinkat(&directory, name, [])?.into_bytes()),
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::CharacterDevice => Content::CharDevice { major, minor },
            FileType::BlockDevice => Content::BlockDevice { major, minor },
            _ => return Err(io::Error::other("it is of an unknown kind")),
        };
        let xattrs = self.or_no_xattrs(name, xattrs::of_name(directory.as_fd(), name));
        let metadata = Metadata::of(stat, xattrs);
        let hard_link = hard_link(stat, self.top.st_dev);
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

    fn fail(&mut self, name: &[u8], error: io::Error) -> Result<()> {
        if error.kind() == io::ErrorKind::NotFound {
            return self.claims.push(Item::Vanished(name.to_vec()));
        }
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
        digest(&[&device.to_le_bytes(), &stat.st_ino.to_le_bytes()]).max(1)
    })
}

pub(super) fn is_tagged_cache(directory: &OwnedFd, progress: &dyn Progress) -> bool {
    let mut start = [0; CACHE_SIGNATURE.len()];
    let tag = open_to_read(directory, CACHE_TAG, progress);
    tag.and_then(|mut tag| tag.read_exact(&mut start)).is_ok() && start == *CACHE_SIGNATURE
}
