//! Uploading a file, a tree or a stream.

use std::ffi::OsStr;
use std::fs::FileType;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use dhtfs_rpc::codec;

use super::attempt::{Attempt, Draft, Purpose, TRIES};
use super::format::{Format, old_device};
use super::generation::Generation;
use super::inherit::{BlockList, Inheritance};
use super::{Client, UploadOptions};
use crate::blocks::Progress;
use crate::catalog::{RootMetadata, Upload, Version, check_name, names};
use crate::content::store_reader;
use crate::environment;
use crate::error::{Error, Result, RingError, Shortage};
use crate::tree::{Metadata, Previous, Problems, StoreOptions, Stored, store_path, store_stream};

/// Longer metadata of a version's root is stored as a file.
const MAX_INLINE_ROOT_METADATA_BYTES: usize = 1024;
const MAX_PATH_BYTES: usize = 4096;
/// Claiming fewer blocks again costs the nodes about as much as the record of a pin does.
const MIN_PINNED_BLOCKS: u64 = 32;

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
        let inherits: Option<&[u8]> =
            (options.format != Some(Format::V1)).then_some(name.as_bytes());
        let uploaded = loop {
            let mut store = |attempt: &Attempt| {
                // A public upload keeps the link that everyone gets, for as long as it can.
                if !options.public || generation != Generation::default() {
                    generation = generation.max(Generation::of(&attempt.catalog.local()));
                }
                attempt.store(name, &mut input, generation, progress)
            };
            tries_left -= 1;
            match self.add_version(tries, Purpose::Upload { inherits }, options, &mut store) {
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
    ) -> Result<Draft> {
        let began = environment::now();
        let convergence = generation.convergence(self.options.convergence(&self.catalog.owner));
        let host = self.options.host();
        let format: Format = self.format(&host);
        let options: StoreOptions = self.store_options(name, format);
        let sink: Inheritance = self.inheritance(name, progress)?;
        let mut whole: Vec<u8> = Vec::new();
        let stored: Stored = match input {
            Input::Stream(reader) => {
                store_stream(*reader, &convergence, &options, &sink, progress)?
            }
            Input::Path(path) => {
                whole = names::absolute(path)?.into_os_string().into_vec();
                whole.truncate(MAX_PATH_BYTES);
                store_path(path, &convergence, &options, &sink, progress)?
            }
        };
        let blocks: BlockList =
            sink.settle(&stored.blocks, self.open_upload.number, &options.scratch())?;
        let is_worth_pinning: bool =
            self.options.format.is_some() || blocks.len() >= MIN_PINNED_BLOCKS;
        let upload = Upload {
            number: self.open_upload.number,
            name: name.as_bytes().to_vec(),
            counter: 0,
            link: stored.link,
            root_metadata: stored.metadata.map_or(Ok(RootMetadata::None), |metadata| {
                self.root_metadata(metadata, generation)
            })?,
            bytes: stored.bytes,
            files: stored.files,
            skipped: stored.problems.count,
            seconds: began.as_second(),
            nanos: began.subsec_nanosecond().unsigned_abs(),
            host,
            path: whole,
            knows_format_2: !environment::is_first_release(),
        };
        Ok(Draft {
            upload,
            problems: stored.problems,
            pinned: (format == Format::V2 && is_worth_pinning).then_some(blocks),
        })
    }

    fn format(&self, host: &[u8]) -> Format {
        self.options.format.unwrap_or_else(|| {
            let index = self.catalog.local();
            let Some(old) = old_device(&index, host, environment::now()) else {
                return Format::V2;
            };
            self.client.ring.warn(&Error::OldDevice {
                host: old.host().to_owned(),
                device: old.device(),
            });
            Format::V1
        })
    }

    fn store_options(&self, name: &OsStr, format: Format) -> StoreOptions {
        let index = self.catalog.local();
        let mut versions: Vec<Version> = index.versions_of(name.as_bytes());
        // Pages say where files lie, and a thief's could point this version at other bytes.
        versions.retain(|it| {
            it.device() == self.open_upload.device || !index.history(it.device()).is_locked()
        });
        let host: Vec<u8> = self.options.host();
        let own: Option<&Version> = versions.iter().rfind(|it| it.upload.host == host);
        let previous: Option<Previous> = own.or(versions.last()).map(|version| Previous {
            source: Arc::new(self.client.ring.source()),
            link: version.link(),
        });
        let options: StoreOptions = self.options.for_tree(&self.client.home);
        StoreOptions {
            name: Some(name.to_owned()),
            packs: options.packs && format == Format::V2,
            previous,
            ..options
        }
    }

    /// No pin covers these blocks, so they are always claimed, and never inherited.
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
