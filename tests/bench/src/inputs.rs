//! The inputs, made on first use, and the check that one came back.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::{MIB, Result};

pub const LARGE_BYTES: u64 = 512 * MIB;
pub const SMALL_BYTES: usize = 7000;
const FILES_PER_DIRECTORY: u64 = 500;

pub struct Inputs {
    directory: PathBuf,
    pub tree: PathBuf,
    pub mixed: PathBuf,
}

impl Inputs {
    pub fn new(scratch: &Path, tree: PathBuf, mixed: PathBuf) -> Self {
        let directory = scratch.join("inputs");
        Self {
            directory,
            tree,
            mixed,
        }
    }

    /// A file of noise, in whole mebibytes.
    pub fn noise(&self, seed: u64, bytes: u64) -> Result<PathBuf> {
        let path = self.directory.join(format!("noise-{seed}-{bytes}"));
        if !path.exists() {
            fs::create_dir_all(&self.directory)?;
            let mut file = File::create(&path)?;
            let mut rng = Rng::with_seed(seed);
            let mut piece = vec![0; MIB as usize];
            for _ in 0..bytes / MIB {
                rng.fill(&mut piece);
                file.write_all(&piece)?;
            }
        }
        Ok(path)
    }

    /// A tree of `count` files of noise, with lengths drawn evenly from `lengths`.
    pub fn files(&self, count: u64, lengths: std::ops::Range<usize>) -> Result<PathBuf> {
        let path = self
            .directory
            .join(format!("files-{count}-{}", lengths.start));
        if !path.exists() {
            let mut rng = Rng::with_seed(count);
            let mut bytes = vec![0; lengths.end];
            for file in 0..count {
                let directory = path.join((file / FILES_PER_DIRECTORY).to_string());
                if file % FILES_PER_DIRECTORY == 0 {
                    fs::create_dir_all(&directory)?;
                }
                let bytes = &mut bytes[..rng.usize(lengths.clone())];
                rng.fill(bytes);
                fs::write(directory.join(file.to_string()), bytes)?;
            }
        }
        Ok(path)
    }

    /// Files just too long to lie inside their directory's page. A public upload packs nothing, so
    /// makes a block of each.
    pub fn million_blocks(&self) -> Result<PathBuf> {
        self.files(1_000_000, 4097..4098)
    }

    /// Small files: 7,000 bytes each, too long to lie in a page in any format.
    pub fn small_files(&self, count: u64) -> Result<PathBuf> {
        self.files(count, SMALL_BYTES..SMALL_BYTES + 1)
    }
}

/// Calls `visit` with each regular file at or under `path`, and its length.
pub fn walk(path: &Path, visit: &mut dyn FnMut(&Path, u64) -> Result<()>) -> Result<()> {
    // A running store may remove a file at any moment.
    let Ok(metadata) = path.symlink_metadata() else {
        return Ok(());
    };
    if metadata.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| walk(&entry?.path(), visit))
    } else if metadata.is_file() {
        visit(path, metadata.len())
    } else {
        Ok(())
    }
}

/// The number of regular files at or under `path`, and their total length.
pub fn size(path: &Path) -> Result<(u64, u64)> {
    let mut files = 0;
    let mut bytes = 0;
    walk(path, &mut |_, length| {
        (files, bytes) = (files + 1, bytes + length);
        Ok(())
    })?;
    Ok((files, bytes))
}

/// Fails unless `copy` has just the regular files of `original`, with the same bytes.
pub fn check(original: &Path, copy: &Path) -> Result<()> {
    let mut left = Vec::new();
    let mut right = Vec::new();
    walk(original, &mut |path, length| {
        let twin: PathBuf = copy
            .join(path.strip_prefix(original)?)
            .components()
            .collect();
        let mut files = [File::open(path)?, File::open(&twin)?];
        for _ in 0..=length / MIB {
            for (file, piece) in files.iter_mut().zip([&mut left, &mut right]) {
                piece.clear();
                file.take(MIB).read_to_end(piece)?;
            }
            if left != right {
                return Err(format!("{twin:?} differs from {path:?}").into());
            }
        }
        Ok(())
    })?;
    if size(original)? == size(copy)? {
        Ok(())
    } else {
        Err(format!("{copy:?} has more than {original:?}").into())
    }
}
