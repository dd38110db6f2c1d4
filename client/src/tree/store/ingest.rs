//! Reads the files that the scan could not reuse, and notices those that change meanwhile.

use std::fs::File;
use std::io::{self, Read};

use rustix::fs::{FileType, SeekFrom, Stat, fstat, seek};
use rustix::io::Errno;

use super::assemble::Mark;
use super::cache::Stamp;
use super::cache::trust::Trust;
use super::changes::coverage::{Coverage, FileId};
use super::open::open_to_read;
use super::packer::Packer;
use super::scan::{Item, hard_link, unreadable};
use super::xattrs;
use crate::content::sealing::Sealing;
use crate::content::{Chunker, Convergence, Piece};
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::metadata::Metadata;
use crate::tree::problems::Reporter;
use crate::tree::queue::Consumer;

const ATTEMPTS: usize = 3;
/// Files like those in /proc have content but no size. This much of one is read.
const MAX_UNSIZED_BYTES: u64 = 16 << 20;

pub(super) struct Ingest<'a, 'b> {
    cursor: Cursor,
    device: u64,
    chunker: Chunker,
    sealing: Sealing<Mark>,
    packer: Packer<'a, 'b>,
    reporter: &'b Reporter<'a>,
    trust: Trust<'b>,
    /// The size of the current file, if it is to be packed.
    member_bytes: Option<usize>,
    read_files: u64,
    read_bytes: u64,
}

/// A failure of one file, or of the whole upload.
enum Failure {
    File(io::Error),
    Upload(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl From<Errno> for Failure {
    fn from(error: Errno) -> Self {
        Self::File(error.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Upload(error)
    }
}

impl<'a, 'b> Ingest<'a, 'b> {
    pub fn new(
        cursor: Cursor,
        device: u64,
        convergence: &Convergence,
        sealing: Sealing<Mark>,
        packer: Packer<'a, 'b>,
        reporter: &'b Reporter<'a>,
        trust: Trust<'b>,
    ) -> Self {
        let chunker = Chunker::new(convergence.seed());
        Self {
            cursor,
            device,
            chunker,
            sealing,
            packer,
            reporter,
            trust,
            member_bytes: None,
            read_files: 0,
            read_bytes: 0,
        }
    }

    /// Notes in `coverage` what it deals with. Returns how many files and bytes were read.
    pub fn run(mut self, items: Consumer<Item>, coverage: &mut Coverage) -> Result<(u64, u64)> {
        while let Some(item) = items.pop() {
            self.reporter.check_cancelled()?;
            let mark = match item {
                Item::Read {
                    name, id: scanned, ..
                } => {
                    match self.file(&name) {
                        Ok(read) => {
                            coverage.add(read);
                            if read != scanned {
                                coverage.mark_incomplete();
                            }
                            self.done(&name);
                        }
                        Err(Failure::Upload(error)) => return Err(error),
                        Err(Failure::File(error)) => {
                            if error.kind() == io::ErrorKind::NotFound {
                                coverage.mark_incomplete();
                            } else {
                                coverage.add(scanned);
                            }
                            self.reporter
                                .failed(unreadable(&mut self.cursor, &name, error))?;
                        }
                    }
                    continue;
                }
                Item::Vanished(name) => {
                    coverage.mark_incomplete();
                    let path = self.cursor.path(&name);
                    self.reporter.failed(Error::Vanished { path })?;
                    continue;
                }
                Item::Enter(name, metadata, listed) => {
                    coverage.enter(listed);
                    if !name.is_empty() {
                        self.cursor.enter(&name);
                    }
                    Mark::Enter(name, metadata)
                }
                Item::Leave => {
                    coverage.leave();
                    self.cursor.leave();
                    Mark::Leave
                }
                Item::Offer(name, stamp) => Mark::Begin(name, stamp),
                Item::Reached(id) => Mark::Reached(id),
                Item::Reuse(entry, id) | Item::Special(entry, id) => {
                    coverage.add(id);
                    self.reporter.progress.advance(entry.content.size());
                    self.done(&entry.name);
                    Mark::Whole(entry)
                }
            };
            self.mark(mark);
            self.assemble(false)?;
        }
        self.assemble(true)?;
        self.packer.flush()?;
        Ok((self.read_files, self.read_bytes))
    }

    /// Returns which file had the name when it was read.
    fn file(&mut self, name: &[u8]) -> Result<FileId, Failure> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let opened = open_to_read(&*self.cursor.directory()?, name, self.reporter.progress);
            self.reporter.check_cancelled()?;
            let file = opened?;
            let stat = fstat(&file)?;
            if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
                return Err(io::Error::other("it is no longer a regular file").into());
            }
            let volume = self.trust.volumes.of(stat.st_dev, &file);
            let stamp = Stamp::of(&stat, &volume);
            if attempt > 1 {
                self.reporter.progress.add_total(stamp.size);
            }
            let is_trusted = self.trust.establish(&file, &stamp, volume.tracking)?;
            self.mark(Mark::Begin(name.to_vec(), stamp));
            let length = self.contents(&file, &stat)?;
            let xattrs = xattrs::of_open(&file);

            let after = fstat(&file)?;
            // Losing its name, as when an editor saves a new file over it, changes the change
            // time of a file but not the bytes we read.
            let is_unlinked = after.st_nlink < stat.st_nlink;
            let after = Stamp::of(&after, &volume);
            let is_steady = after == stamp
                || (is_unlinked
                    && stamp
                        == Stamp {
                            changed: stamp.changed,
                            ..after
                        });
            if !is_steady && attempt < ATTEMPTS {
                continue;
            } else if !is_steady {
                self.reporter.flawed(Error::Changed {
                    path: self.cursor.path(name),
                });
            }

            let cacheable = is_trusted && after == stamp && length == stamp.size && xattrs.is_ok();
            let xattrs = xattrs.unwrap_or_else(|error| {
                let path = self.cursor.path(name);
                self.reporter
                    .flawed(Error::io("read the attributes of", path, error));
                Vec::new()
            });
            let metadata = Metadata::of(&stat, xattrs);
            let hard_link = hard_link(&stat, self.device);
            self.mark(Mark::End {
                metadata,
                hard_link,
                cacheable,
            });
            self.read_files += 1;
            self.read_bytes += length;
            self.assemble(false)?;
            return Ok(FileId::of(&stat));
        }
    }

    /// Reads no further than the size in `stat`, so that a growing file has an end.
    fn contents(&mut self, file: &File, stat: &Stat) -> Result<u64, Failure> {
        let size = stat.st_size as u64;
        let is_sparse = (stat.st_blocks as u64).saturating_mul(512) < size;
        let end = if size == 0 { MAX_UNSIZED_BYTES } else { size };
        self.chunker.reset();
        self.member_bytes = self.packer.packs(size).then_some(size as usize);
        let mut offset = 0;
        'file: while offset < end {
            let data = if is_sparse {
                next_data(file, offset, end)?
            } else {
                offset..end
            };
            self.chunker.skip_zeros(data.start - offset);
            self.cut(data.start - offset, false)?;
            offset = data.start;
            while offset < data.end {
                let count = self.chunker.fill(&mut file.take(data.end - offset))? as u64;
                if count == 0 {
                    break 'file;
                }
                offset += count;
                self.cut(count, false)?;
            }
        }
        if size == 0 && offset == end && file.metadata()?.len() == 0 {
            return Err(io::Error::other("it has no size, and no end in sight").into());
        }
        self.cut(0, true)?;
        Ok(offset)
    }

    fn cut(&mut self, new_bytes: u64, ended: bool) -> Result<()> {
        while let Some(piece) = self.chunker.next(ended) {
            match piece {
                Piece::Data(data) if Some(data.len()) == self.member_bytes => {
                    self.sealing.push_member(data)
                }
                piece => self.sealing.push(piece),
            }
        }
        if new_bytes > 0 {
            self.reporter.progress.advance(new_bytes);
            self.reporter.check_cancelled()?;
        }
        self.assemble(false)
    }

    fn mark(&mut self, mark: Mark) {
        let bytes: usize = mark.heap_bytes();
        self.sealing.mark(mark, bytes);
    }

    fn assemble(&mut self, drain: bool) -> Result<()> {
        while let Some(sealed) = self.sealing.pop(drain)? {
            self.packer.take(sealed)?;
        }
        Ok(())
    }

    fn done(&mut self, name: &[u8]) {
        self.cursor
            .with_paths(name, |path, _| self.reporter.progress.file_done(path));
    }
}

/// The next stretch before `end` that may hold data, with the file positioned at its start.
fn next_data(file: &File, offset: u64, end: u64) -> Result<std::ops::Range<u64>, Errno> {
    let start = match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => start.clamp(offset, end),
        Err(Errno::NXIO) => return Ok(end..end),
        // The file system cannot tell, and has left the position alone.
        Err(_) => return Ok(offset..end),
    };
    let hole = seek(file, SeekFrom::Hole(start))
        .ok()
        .filter(|&hole| hole > start);
    seek(file, SeekFrom::Start(start))?;
    Ok(start..hole.unwrap_or(end).min(end))
}
