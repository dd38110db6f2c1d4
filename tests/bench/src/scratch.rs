//! Temporary directories that are quick to remove, even with a million files.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::{fs, thread};

use tempfile::TempDir;

use crate::Result;
use crate::inputs::walk;

/// On a disk mounted with `discard`, each unlink can wait milliseconds for the device.
const REMOVERS: usize = 64;

/// A new directory that is removed when dropped.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn within(parent: &Path) -> Result<Self> {
        Ok(Self(tempfile::tempdir_in(parent)?))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = remove(self.path());
    }
}

/// Removes the directory `top` with all that is in it.
pub fn remove(top: &Path) -> Result<()> {
    let (files, queue) = mpsc::sync_channel::<PathBuf>(1024);
    let queue = Mutex::new(queue);
    let next = || queue.lock().ok()?.recv().ok();
    thread::scope(|scope| {
        for _ in 0..REMOVERS {
            // What cannot be removed is met again below, and reported there.
            scope.spawn(|| std::iter::from_fn(next).for_each(|file| drop(fs::remove_file(file))));
        }
        walk(top, &mut move |file, _| Ok(files.send(file.to_owned())?))
    })?;
    Ok(fs::remove_dir_all(top)?)
}
