//! Uploading a file, a tree or a stream.

use std::ffi::OsStr;
use std::fs::FileType;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use dhtfs_rpc::codec;

use super::attempt::{Attempt, Counter, TRIES};
use super::generation::Generation;
use super::{Client, UploadOptions};
use crate::blocks::Progress;
use crate::catalog::{RootMetadata, Upload, Version, check_name, names};
use crate::content::{Link, store_reader};
use crate::environment;
use crate::error::{Error, Result};
use crate::error::{RingError, Shortage};
use crate::tree::{Metadata, Problems, StoreOptions, store_path};

/// Longer metadata of a version's root is stored as a file.
const MAX_INLINE_ROOT_METADATA_BYTES: usize = 1024;
const MAX_PATH_BYTES: usize = 4096;

/// What to upload.
#[non_exhaustive]
pub enum Input<'a> {
    /// A file or a directory.
    Path(&'a Path),
    /// One file's bytes. If reading fails, there is no version.
    Stream(&'a mut dyn Read),
}

impl Input<'_> {
    /// A path may lead to a pipe, whose second reading would give only what the first has left.
    fn can_be_reread(&self) -> bool {
        let is_stored = |kind: FileType| kind.is_file() || kind.is_dir() || kind.is_block_device();
        matches!(self, Self::Path(path) if path.metadata().is_ok_and(|it| is_stored(it.file_type())))
    }
}

/// An acknowledged upload.
#[derive(Debug)]
#[non_exhaustive]
pub struct Uploaded {
    /// The new version.
    pub version: Version,
    /// The version of the name that the same host made before it.
    pub previous: Option<Version>,
    /// The previous version of the same source, if the new one is empty or almost empty by
    /// comparison.
    pub shrunk_from: Option<Version>,
    /// Whether it is the only version that the owner has ever made.
    pub is_first: bool,
    /// The bytes of the blocks that were sent because the ring lacked them, retries included.
    pub sent_bytes: u64,
    /// The fewest nodes that have any one part of it on disk.
    pub copies: usize,
    /// Why a block got fewer copies than the ring is set to keep, if one did.
    pub shortage: Option<Shortage>,
    /// The entries that could not be read or kept changing.
    pub problems: Problems,
}

impl Client {
    /// Stores `input` as the next version of `name`. Blocks that an interrupted upload left in
    /// the ring are not sent again.
    pub fn upload(
        &self,
        name: &OsStr,
        mut input: Input<'_>,
        options: &UploadOptions,
        progress: &dyn Progress,
    ) -> Result<Uploaded> {
        check_name(name)?;
        let tries = if input.can_be_reread() { TRIES } else { 1 };
        let mut generation = Generation::default();
        let mut tries_left = tries;
        let uploaded = loop {
            let mut store = |attempt: &Attempt| {
                // A public upload keeps the link that everyone gets, for as long as it can.
                if !options.public || generation != Generation::default() {
                    generation = generation.max(Generation::of(&attempt.catalog.local()));
                }
                attempt.store(name, &mut input, generation, progress)
            };
            tries_left -= 1;
            match self.add_version(tries, Counter::Next, options, &mut store) {
                Err(Error::Ring(RingError::TooFewCopies {
                    shortage: Shortage::Crowded,
                    ..
                })) if tries_left > 0 => {
                    self.ring.warn(&RingError::StoredAnew.into());
                    generation = generation.next();
                }
                result => break result?,
            }
        };
        self.recover(progress);
        Ok(uploaded)
    }
}

impl Attempt<'_> {
    /// Puts `input` into this attempt's [`RingSink`](crate::ring::RingSink), waits until every
    /// block is durable, and describes the version. The caller records it in the catalog.
    fn store(
        &self,
        name: &OsStr,
        input: &mut Input<'_>,
        generation: Generation,
        progress: &dyn Progress,
    ) -> Result<(Upload, Problems)> {
        let began = environment::now();
        let convergence = generation.convergence(self.options.convergence(&self.catalog.owner));
        let host = self.options.host();
        let upload = |link: Link, bytes| Upload {
            number: self.open_upload.number,
            name: name.as_bytes().to_vec(),
            counter: 0,
            link,
            root_metadata: RootMetadata::None,
            bytes,
            files: 1,
            skipped: 0,
            seconds: began.as_second(),
            nanos: began.subsec_nanosecond().unsigned_abs(),
            host,
            path: Vec::new(),
        };
        match input {
            Input::Stream(reader) => {
                let (link, bytes) = store_reader(*reader, &convergence, &self.sink, progress)?;
                Ok((upload(link, bytes), Problems::default()))
            }
            Input::Path(path) => {
                let mut whole = names::absolute(path)?.into_os_string().into_vec();
                whole.truncate(MAX_PATH_BYTES);
                let options = StoreOptions {
                    name: Some(name.to_owned()),
                    ..self.options.for_tree(&self.client.home)
                };
                let stored = store_path(path, &convergence, &options, &self.sink, progress)?;
                let upload = Upload {
                    root_metadata: stored.metadata.map_or(Ok(RootMetadata::None), |metadata| {
                        self.root_metadata(metadata, generation)
                    })?,
                    files: stored.files,
                    skipped: stored.problems.count,
                    path: whole,
                    ..upload(stored.link, stored.bytes)
                };
                Ok((upload, stored.problems))
            }
        }
    }

    fn root_metadata(&self, metadata: Metadata, generation: Generation) -> Result<RootMetadata> {
        let encoded = codec::encode(&metadata);
        if encoded.len() <= MAX_INLINE_ROOT_METADATA_BYTES {
            return Ok(RootMetadata::Inline(metadata));
        }
        let private = generation.convergence(self.catalog.owner.convergence());
        Ok(RootMetadata::Stored(
            store_reader(&mut &encoded[..], &private, &self.sink, &())?.0,
        ))
    }
}
