//! Fills files under their temporary names as their blocks arrive.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind::AlreadyExists};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use rustix::fs::{Advice, fadvise};

use super::commit::{Finished, Ready};
use super::links::Key;
use super::target::Target;
use super::{Job, Naming, attributes, file_system, names, partial, staging};

use crate::content::is_zero;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::metadata::Metadata;
use crate::tree::queue::{Consumer, Producer};

/// Zeros that fill such a block of the file are not written, which leaves a hole.
const SPARSE_BYTES: u64 = 4096;
/// Writing back starts after this much, so that the final sync has little left to wait for.
const WRITE_BACK_BYTES: u64 = 8 << 20;

/// What the writer is to do.
pub(super) enum Order {
    /// An item that the writer only passes on to the committer, in order.
    Pass(Finished),
    /// Another name for a file that came earlier.
    Link {
        key: Key,
        ready: Ready,
    },
    /// Starts a file, which `Close` or `Fail` ends.
    Open(Box<Unfinished>),
    Bytes {
        offset: u64,
        bytes: Bytes,
    },
    Close,
    Fail(Box<Error>),
}

pub(super) struct Unfinished {
    pub serial: u64,
    /// The entry that it becomes once it is whole.
    pub ready: Ready,
    pub metadata: Option<Metadata>,
    pub key: Option<Key>,
    pub handle: Handle,
    pub is_resumed: bool,
    /// No `syncfs` will make it durable.
    pub needs_own_sync: bool,
}

/// How the writer gets at a temporary file. Few of those that wait for it may hold a descriptor.
pub(super) enum Handle {
    Create,
    /// The planner has made it, to link to it. Not every file system has lasting inode numbers.
    Reopen {
        inode: Option<u64>,
    },
    Open(Arc<File>),
}

struct Writer<'a> {
    cursor: Cursor,
    out: Producer<Finished>,
    job: &'a Job<'a>,
    /// None while the rest of a failed file's orders pass.
    current: Option<(Box<Unfinished>, Arc<File>)>,
    written_to: u64,
    written_back_to: u64,
    /// Hard-linked files that are not whole.
    failed: HashSet<Key>,
    /// Files that the committer has yet to replace may still be taking up room.
    may_free_room: bool,
}

pub(super) fn run(
    cursor: Cursor,
    orders: Consumer<Order>,
    out: Producer<Finished>,
    job: &Job,
) -> Result<()> {
    let failed = HashSet::new();
    let mut writer = Writer {
        cursor,
        out,
        job,
        current: None,
        written_to: 0,
        written_back_to: 0,
        failed,
        may_free_room: false,
    };
    while let Some(order) = orders.pop() {
        job.reporter.check_cancelled()?;
        writer.take(order)?;
    }
    Ok(())
}

impl Writer<'_> {
    fn take(&mut self, order: Order) -> Result<()> {
        match order {
            Order::Pass(finished) => {
                match &finished {
                    Finished::Enter(entered) => entered.follow(&mut self.cursor),
                    Finished::Leave { .. } => self.cursor.leave(),
                    Finished::Entry(_) | Finished::Barrier(_) => {}
                }
                self.finish(finished)
            }
            Order::Link { key, ready } => match self.link(key, &ready.temporary) {
                Ok(()) => self.finish(Finished::Entry(ready)),
                Err(error) => self.job.unwritable(self.cursor.path(&ready.name), error),
            },
            Order::Open(unfinished) => self.open(unfinished),
            _ if self.current.is_none() => Ok(()),
            Order::Bytes { offset, bytes } => self.write(offset, &bytes),
            Order::Close => self.close(),
            Order::Fail(error) => self.lose(*error),
        }
    }

    fn link(&mut self, key: Key, temporary: &[u8]) -> io::Result<()> {
        if self.failed.contains(&key) {
            return Err(io::Error::other(
                "it is a hard link to a file that was not restored",
            ));
        }
        self.job
            .links
            .link(key, &*self.cursor.directory()?, temporary)
    }

    fn open(&mut self, unfinished: Box<Unfinished>) -> Result<()> {
        (self.written_to, self.written_back_to) = (0, 0);
        let Ready {
            name, temporary, ..
        } = &unfinished.ready;
        let file = self.cursor.directory().and_then(|parent| {
            let create = || partial::create(&parent, temporary, unfinished.metadata.is_some());
            match &unfinished.handle {
                Handle::Create => match self.retry_with_room(create) {
                    Err(error) if error.kind() == AlreadyExists && unfinished.ready.is_staged() => {
                        Err(names::collision())
                    }
                    created => created.map(Arc::new),
                },
                Handle::Reopen { inode } => partial::reopen(&parent, temporary, *inode)
                    .map(Arc::new)
                    .inspect_err(|_| partial::remove(&parent, temporary)),
                Handle::Open(file) => Ok(file.clone()),
            }
        });
        match file {
            Ok(file) => self.current = Some((unfinished, file)),
            Err(error) => {
                self.job
                    .abandoned
                    .store(unfinished.serial, Ordering::Relaxed);
                self.failed.extend(unfinished.key);
                self.job.unwritable(self.cursor.path(name), error)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let Some(file) = self.current.as_ref().map(|(_, file)| file.clone()) else {
            return Ok(());
        };
        match self.retry_with_room(|| write_sparsely(&file, offset, bytes)) {
            Ok(end) => self.written_to = self.written_to.max(end),
            Err(error) => return self.fail(error),
        }
        if self.written_to - self.written_back_to >= WRITE_BACK_BYTES {
            // On Linux this starts writing the dirty pages, without waiting, and frees those that
            // are written. Filling them again costs the kernel less than finding new ones.
            let _ = fadvise(file, 0, self.written_to.try_into().ok(), Advice::DontNeed);
            self.written_back_to = self.written_to;
        }
        self.job.reporter.progress.advance(bytes.len() as u64);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        if let Some((unfinished, file)) = &mut self.current
            && let Err(error) = complete(unfinished, file, self.written_to)
        {
            return self.fail(error);
        }
        let Some((unfinished, _)) = self.current.take() else {
            return Ok(());
        };
        let needs_own_sync = unfinished.needs_own_sync;
        self.finish(Finished::Entry(unfinished.ready))?;
        if needs_own_sync {
            // A remote disk that is full says so too late, or too vaguely, for a second try.
            self.free_room();
        }
        Ok(())
    }

    fn finish(&mut self, finished: Finished) -> Result<()> {
        self.may_free_room |= matches!(&finished, Finished::Entry(ready) if ready.replaces);
        let bytes = finished.queued_bytes();
        self.out.push(finished, bytes)
    }

    /// Tries `write` once more if the disk is full and replacing earlier files may make room.
    fn retry_with_room<T>(&mut self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        let result = write();
        let is_full = |error: &io::Error| matches!(error.kind(), StorageFull | QuotaExceeded);
        if result.as_ref().is_err_and(is_full) && self.free_room() {
            return write();
        }
        result
    }

    /// Waits until the finished files have replaced their old versions. Says if there were any.
    fn free_room(&mut self) -> bool {
        if !std::mem::take(&mut self.may_free_room) {
            return false;
        }
        let (waiter, committed) = mpsc::channel();
        // If the committer has stopped, the next entry finds that out.
        self.finish(Finished::Barrier(waiter)).is_ok() && committed.recv().is_err()
    }

    /// The current file cannot be written.
    fn fail(&mut self, error: io::Error) -> Result<()> {
        let path = self.abandon(false)?;
        self.job.unwritable(path, error)
    }

    /// A block of the current file cannot be had. If that may pass, what we have is kept.
    fn lose(&mut self, error: Error) -> Result<()> {
        let may_pass = !matches!(
            error,
            Error::BlockAbsent { .. } | Error::BlockDamaged { .. } | Error::Malformed { .. }
        );
        let path = self.abandon(may_pass)?;
        self.job.reporter.lost(path, error)
    }

    fn abandon(&mut self, keep: bool) -> Result<PathBuf> {
        let Some((unfinished, _)) = self.current.take() else {
            return Ok(self.cursor.path(b""));
        };
        self.job
            .abandoned
            .store(unfinished.serial, Ordering::Relaxed);
        self.failed.extend(unfinished.key);
        let path: PathBuf = self.cursor.path(&unfinished.ready.name);
        let is_kept: bool = keep && (unfinished.is_resumed || self.written_to > 0);
        if unfinished.ready.is_staged() {
            // Left as it is, it would pass for whole once its directory has its name.
            let naming: &Naming = &self.job.naming;
            let name: &[u8] = &unfinished.ready.name;
            (self.cursor.directory())
                .and_then(|parent| staging::withdraw(&parent, name, is_kept, naming))
                .map_err(|error| Error::io("remove the unfinished", &path, error))?;
        } else if !is_kept && let Ok(parent) = self.cursor.directory() {
            partial::remove(&parent, &unfinished.ready.temporary);
        }
        Ok(path)
    }
}

/// Gives a file whose bytes are all written its length and metadata.
fn complete(unfinished: &mut Unfinished, file: &File, written_to: u64) -> io::Result<()> {
    if unfinished.is_resumed || written_to != unfinished.ready.size {
        file.set_len(unfinished.ready.size)?;
    }
    if unfinished.needs_own_sync {
        // Before the time is set, which a write that arrives later would change.
        file_system::flush(file)?;
    }
    if let Some(metadata) = &unfinished.metadata {
        let flaws = attributes::apply(Target::Open(file.as_fd()), metadata);
        unfinished.ready.flaws.extend(flaws);
    }
    if unfinished.needs_own_sync {
        file_system::sync(file)?;
    }
    Ok(())
}

/// Writes `bytes` where the file has only zeros so far. Returns the end of the last write.
fn write_sparsely(file: &File, offset: u64, bytes: &[u8]) -> io::Result<u64> {
    let mut end = 0;
    let mut write = |range: std::ops::Range<usize>| {
        if !range.is_empty() {
            end = offset + range.end as u64;
        }
        file.write_all_at(&bytes[range.clone()], offset + range.start as u64)
    };
    let mut unwritten = 0;
    let mut at = 0;
    while at < bytes.len() {
        let to_boundary = SPARSE_BYTES - (offset + at as u64) % SPARSE_BYTES;
        let next = bytes.len().min(at + to_boundary as usize);
        if is_zero(&bytes[at..next]) {
            write(unwritten..at)?;
            unwritten = next;
        }
        at = next;
    }
    write(unwritten..at)?;
    Ok(end)
}
