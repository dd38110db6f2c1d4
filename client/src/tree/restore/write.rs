//! Fills files under their temporary names as their blocks arrive.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{Advice, fadvise};

use super::attributes::{self, Target};
use super::commit::Finished;
use super::links::Key;
use super::{Job, partial};
use crate::blocks::Pending;
use crate::content::is_zero;
use crate::content::seal::BlockRef;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::metadata::Metadata;
use crate::tree::queue::{Consumer, Producer};

/// Zeros that fill such a block of the file are not written, which leaves a hole.
const SPARSE_BYTES: u64 = 4096;
/// Writing back starts after this much, so that the final sync has little left to wait for.
const WRITE_BACK_BYTES: u64 = 8 << 20;

/// What the planner asks for.
pub(super) enum Order {
    /// Needs nothing from the writer but to keep its place.
    Pass(Finished),
    /// Another name for a file that came earlier.
    Link {
        key: Key,
        name: Vec<u8>,
        temporary: Vec<u8>,
        size: u64,
    },
    /// Starts a file, which `Close` or `Fail` ends.
    Open(Box<Unfinished>),
    Bytes {
        offset: u64,
        bytes: Vec<u8>,
    },
    Chunk {
        offset: u64,
        block: BlockRef,
        pending: Pending,
    },
    Close,
    Fail(Box<Error>),
}

pub(super) struct Unfinished {
    pub serial: u64,
    pub name: Vec<u8>,
    pub temporary: Vec<u8>,
    pub size: u64,
    pub metadata: Option<Metadata>,
    pub key: Option<Key>,
    /// If the planner has opened it.
    pub file: Option<Arc<File>>,
    pub is_resumed: bool,
    /// It is the whole restore, and is synced on its own.
    pub is_single: bool,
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
                    Finished::Enter(name) => self.cursor.enter(name),
                    Finished::Leave(_) => self.cursor.leave(),
                    Finished::Entry { .. } => {}
                }
                self.finish(finished)
            }
            Order::Link {
                key,
                name,
                temporary,
                size,
            } => match self.link(key, &temporary) {
                Ok(()) => self.finish(Finished::Entry {
                    name,
                    temporary,
                    size,
                    file: None,
                }),
                Err(error) => self.job.unwritable(self.cursor.path(&name), error),
            },
            Order::Open(unfinished) => self.open(unfinished),
            _ if self.current.is_none() => Ok(()),
            Order::Bytes { offset, bytes } => self.write(offset, &bytes),
            Order::Chunk {
                offset,
                block,
                pending,
            } => match block.open(pending) {
                Ok(bytes) => self.write(offset, &bytes),
                Err(error) => self.lose(error),
            },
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

    fn open(&mut self, mut unfinished: Box<Unfinished>) -> Result<()> {
        (self.written_to, self.written_back_to) = (0, 0);
        let file = unfinished.file.take().map(Ok).unwrap_or_else(|| {
            let (parent, has_mode) = (self.cursor.directory()?, unfinished.metadata.is_some());
            partial::create(&parent, &unfinished.temporary, has_mode).map(Arc::new)
        });
        match file {
            Ok(file) => self.current = Some((unfinished, file)),
            Err(error) => {
                self.job
                    .abandoned
                    .store(unfinished.serial, Ordering::Relaxed);
                self.job
                    .unwritable(self.cursor.path(&unfinished.name), error)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let Some((_, file)) = &self.current else {
            return Ok(());
        };
        match write_sparsely(file, offset, bytes) {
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
        if let Some((unfinished, file)) = &self.current
            && (unfinished.is_resumed || self.written_to != unfinished.size)
            && let Err(error) = file.set_len(unfinished.size)
        {
            return self.fail(error);
        }
        let Some((unfinished, file)) = self.current.take() else {
            return Ok(());
        };
        let Unfinished {
            name,
            temporary,
            size,
            metadata,
            is_single,
            ..
        } = *unfinished;
        if let Some(metadata) = metadata {
            attributes::apply(
                Target::File(file.as_fd()),
                &metadata,
                &mut self.cursor,
                &name,
                self.job,
            );
        }
        self.finish(Finished::Entry {
            name,
            temporary,
            size,
            file: is_single.then_some(file),
        })
    }

    fn finish(&self, finished: Finished) -> Result<()> {
        let bytes = finished.heap_bytes();
        self.out.push(finished, bytes)
    }

    /// The current file cannot be written.
    fn fail(&mut self, error: io::Error) -> Result<()> {
        let path = self.abandon(false);
        self.job.unwritable(path, error)
    }

    /// A block of the current file cannot be had. If that may pass, what we have is kept.
    fn lose(&mut self, error: Error) -> Result<()> {
        let may_pass = !matches!(
            error,
            Error::BlockAbsent { .. } | Error::BlockDamaged { .. } | Error::Malformed { .. }
        );
        let path = self.abandon(may_pass);
        self.job.reporter.lost(path, error)
    }

    fn abandon(&mut self, keep: bool) -> std::path::PathBuf {
        let Some((unfinished, _)) = self.current.take() else {
            return self.cursor.path(b"");
        };
        self.job
            .abandoned
            .store(unfinished.serial, Ordering::Relaxed);
        self.failed.extend(unfinished.key);
        let has_bytes = unfinished.is_resumed || self.written_to > 0;
        if !(keep && has_bytes)
            && let Ok(parent) = self.cursor.directory()
        {
            partial::remove(&parent, &unfinished.temporary);
        }
        self.cursor.path(&unfinished.name)
    }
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
    let (mut unwritten, mut at) = (0, 0);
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
