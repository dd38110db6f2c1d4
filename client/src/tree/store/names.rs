//! A local directory's names in byte order, sorted on disk when they are many.
//!
//! If no disk takes them, the directory is read again and again, each time for the next names.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FileType, RawDir, SeekFrom, seek};

use crate::spill::Scratch;

/// Names beyond this go to a temporary file, in sorted runs of this size.
const RUN_BYTES: usize = if cfg!(test) { 16 << 10 } else { 4 << 20 };
const READ_DIRECTORY_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(super) struct Names {
    held: Held,
    runs: Vec<BufReader<Run>>,
    /// The first name of each run that has any left.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
    last: Vec<u8>,
    /// The directory, if it has names after those in `held` that another pass must fetch.
    unfinished: Option<Arc<OwnedFd>>,
    wanted: Wanted,
}

/// Which names of a directory to give.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Wanted {
    #[default]
    All,
    /// Those of directories, and those whose kind the listing does not tell.
    Directories,
}

#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    names: Vec<Range<u32>>,
}

/// A stretch of the temporary file. Each name in it ends with a NUL.
struct Run {
    file: Arc<File>,
    left: Range<u64>,
}

impl Names {
    /// Reads `directory`. A temporary file goes into `scratch` if that can be written.
    pub fn read(
        directory: &Arc<OwnedFd>,
        wanted: Wanted,
        scratch: Option<&Path>,
    ) -> io::Result<Self> {
        // If the fault is the directory's own, the pass meets it again and returns it.
        Self::read_once(directory, wanted, scratch).or_else(|_| Self::in_passes(directory, wanted))
    }

    fn in_passes(directory: &Arc<OwnedFd>, wanted: Wanted) -> io::Result<Self> {
        let mut names = Self {
            wanted,
            ..Self::default()
        };
        names.pass(directory.clone())?;
        Ok(names)
    }

    /// Holds the first names after `last`, as many as fit.
    fn pass(&mut self, directory: Arc<OwnedFd>) -> io::Result<()> {
        seek(&*directory, SeekFrom::Start(0))?;
        self.held = Held::default();
        // The least name that is put off to the next pass.
        let mut limit: Option<Vec<u8>> = None;
        for_each_name(&directory, self.wanted, |name| {
            if name > &self.last[..] && limit.as_deref().is_none_or(|limit| name < limit) {
                self.held.push(name);
                if self.held.size() >= 2 * RUN_BYTES {
                    limit = self.held.keep_first_half();
                }
            }
            Ok(())
        })?;
        self.held.sort();
        self.unfinished = limit.map(|_| directory);
        Ok(())
    }

    fn read_once(directory: &OwnedFd, wanted: Wanted, scratch: Option<&Path>) -> io::Result<Self> {
        let mut names = Self::default();
        let mut spill = None;
        for_each_name(directory, wanted, |name| {
            names.held.push(name);
            if names.held.size() >= RUN_BYTES {
                let file = match &spill {
                    Some(file) => file,
                    None => spill.insert(Arc::new(Scratch::new(scratch).file()?)),
                };
                names.spill(file)?;
            }
            Ok(())
        })?;
        match spill {
            Some(file) => names.spill(&file)?,
            None => names.held.sort(),
        }
        Ok(names)
    }

    /// A directory of which only `name` counts.
    pub fn only(name: &[u8]) -> Self {
        let mut names = Self::default();
        names.held.push(name);
        names
    }

    pub fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            let name = match self.heads.pop() {
                Some(Reverse((name, run))) => self.advance(run).map(|()| Some(name))?,
                None => self.held.pop().map(<[u8]>::to_vec),
            };
            match name {
                // A directory that changes while it is read may give a name twice.
                Some(name) if name == self.last => {}
                Some(name) => {
                    self.last.clone_from(&name);
                    return Ok(Some(name));
                }
                None => match self.unfinished.take() {
                    Some(directory) => self.pass(directory)?,
                    None => return Ok(None),
                },
            }
        }
    }

    fn spill(&mut self, file: &Arc<File>) -> io::Result<()> {
        let mut held = std::mem::take(&mut self.held);
        held.sort();
        let mut out = BufWriter::new(&**file);
        let start = out.stream_position()?;
        while let Some(name) = held.pop() {
            out.write_all(name)?;
            out.write_all(&[0])?;
        }
        let left = start..out.stream_position()?;
        self.runs.push(BufReader::new(Run {
            file: file.clone(),
            left,
        }));
        self.advance(self.runs.len() - 1)
    }

    fn advance(&mut self, run: usize) -> io::Result<()> {
        let mut name = Vec::new();
        self.runs[run].read_until(0, &mut name)?;
        if name.pop().is_some() {
            self.heads.push(Reverse((name, run)));
        }
        Ok(())
    }
}

impl Held {
    fn push(&mut self, name: &[u8]) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(name);
        self.names.push(start..self.bytes.len() as u32);
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.names[..])
    }

    /// Drops the later half of the names, and returns the first of those.
    fn keep_first_half(&mut self) -> Option<Vec<u8>> {
        let mut all = std::mem::take(self);
        all.sort();
        for _ in 0..all.names.len() / 2 {
            self.push(all.pop()?);
        }
        all.pop().map(<[u8]>::to_vec)
    }

    /// Sorts backwards, so that `pop` gives the first name.
    fn sort(&mut self) {
        let name = |range: &Range<u32>| &self.bytes[range.start as usize..range.end as usize];
        self.names.sort_unstable_by(|a, b| name(b).cmp(name(a)));
    }

    fn pop(&mut self) -> Option<&[u8]> {
        self.names
            .pop()
            .map(|range| &self.bytes[range.start as usize..range.end as usize])
    }
}

impl Read for Run {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.left.end - self.left.start).min(buffer.len() as u64) as usize;
        self.file
            .read_exact_at(&mut buffer[..length], self.left.start)?;
        self.left.start += length as u64;
        Ok(length)
    }
}

fn for_each_name(
    directory: &OwnedFd,
    wanted: Wanted,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(READ_DIRECTORY_BYTES);
    let mut entries = RawDir::new(directory, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        let may_be_directory = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        if !matches!(name, b"." | b"..") && (wanted == Wanted::All || may_be_directory) {
            take(name)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_give_every_name_in_order_within_bounded_memory() {
        let directory = tempfile::tempdir().unwrap();
        let expected: Vec<String> = (0..900).map(|n| format!("{n:0120}")).collect();
        for name in &expected {
            File::create(directory.path().join(name)).unwrap();
        }
        let open = Arc::new(File::open(directory.path()).unwrap().into());
        let mut names = Names::in_passes(&open, Wanted::All).unwrap();
        assert!(names.unfinished.is_some());
        for name in &expected {
            assert_eq!(names.next().unwrap().unwrap(), name.as_bytes());
            assert!(names.held.size() < 2 * RUN_BYTES);
        }
        assert_eq!(names.next().unwrap(), None);
    }
}
