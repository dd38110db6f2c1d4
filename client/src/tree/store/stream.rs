//! Stores what can be read only from its start to its end: a pipe, or a whole disk.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use dhtfs_storage::{Block, BlockId};
use parking_lot::Mutex;

use super::open::keep_access_time;
use super::{StoreOptions, Stored};
use crate::blocks::{BlockSink, Progress};
use crate::content::{Convergence, Link, store_reader};
use crate::error::{Error, Result};
use crate::spill::BlockSet;
use crate::tree::problems::Problems;

/// Stores all that `reader` gives as one file.
pub(crate) fn store_stream(
    reader: &mut dyn Read,
    convergence: &Convergence,
    options: &StoreOptions,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<Stored> {
    let blocks: Mutex<BlockSet> = Mutex::new(BlockSet::new(&options.scratch()));
    let recorder: Recorder = Recorder {
        sink,
        blocks: &blocks,
    };
    let (link, bytes): (Link, u64) = store_reader(reader, convergence, &recorder, progress)?;
    Ok(Stored {
        link,
        metadata: None,
        bytes,
        files: 1,
        entries: 1,
        read_files: 1,
        read_bytes: bytes,
        problems: Problems::default(),
        blocks: blocks.into_inner(),
    })
}

/// The same for what is at `path`.
pub(super) fn store_device(
    path: &Path,
    convergence: &Convergence,
    options: &StoreOptions,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<Stored> {
    let stored: Stored = File::open(path)
        .inspect(|file| keep_access_time(file))
        .map_err(Error::Input)
        .and_then(|mut file| store_stream(&mut file, convergence, options, sink, progress))
        .map_err(|error| match error {
            Error::Input(cause) => Error::io("read", path, cause),
            error => error,
        })?;
    progress.file_done(path);
    Ok(stored)
}

/// Notes the blocks that are put. A stream reaches every one of them.
struct Recorder<'a> {
    sink: &'a dyn BlockSink,
    blocks: &'a Mutex<BlockSet>,
}

impl BlockSink for Recorder<'_> {
    fn put(&self, block: Block) -> Result<()> {
        self.blocks.lock().insert(*block.id().as_bytes(), []);
        self.sink.put(block)
    }

    fn put_manifest(&self, block: Block) -> Result<()> {
        self.blocks.lock().insert(*block.id().as_bytes(), []);
        self.sink.put_manifest(block)
    }

    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
        self.sink.claim(ids)
    }

    fn flush(&self) -> Result<()> {
        self.sink.flush()
    }
}
