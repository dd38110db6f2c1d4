//! An upload from end to end: take a number, store the blocks under it, record the version.

use std::ffi::OsStr;
use std::fs::FileType;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use dhtfs_rpc::{Record, codec};
use dhtfs_storage::Block;
use jiff::Timestamp;

use super::{Client, UploadOptions, names};
use crate::blocks::Progress;
use crate::catalog::{Catalog, Entry, Top, Upload, Version, View, check_name};
use crate::content::{Convergence, Link, store_reader};
use crate::device::{Numbering, Running};
use crate::error::{Error, ErrorKind, Result};
use crate::owner::Owner;
use crate::ring::{RingError, RingSink, Shortage};
use crate::tree::{Discard, Metadata, Problems, StoreOptions, Stored, store_path};

/// Each try is as a new device, so a second is nearly always the last.
pub(super) const TRIES: usize = 3;
/// Longer metadata of a version's top is stored as a file.
const MAX_INLINE_TOP_BYTES: usize = 1024;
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
    /// Whether it is the only version that the owner has ever made.
    pub is_first: bool,
    /// The bytes of the blocks that the ring did not have.
    pub sent_bytes: u64,
    /// The fewest nodes that have any one part of it on disk.
    pub copies: usize,
    /// Why those are fewer than the ring is set to keep.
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
        let mut store = |attempt: &Attempt| attempt.store(name, &mut input, progress);
        self.add_version(name, tries, options, &mut store)
    }

    /// Has `store` claim a version's blocks under a new number, and records that version.
    pub(super) fn add_version(
        &self,
        name: &OsStr,
        tries: usize,
        options: &UploadOptions,
        store: Store,
    ) -> Result<Uploaded> {
        let catalog = self.catalog_of(Owner::load_or_create(&self.home)?);
        let numbering = Numbering::new(&self.home, &catalog.owner);
        for _ in 0..tries {
            let running = numbering.issue(&catalog.sync()?.index)?;
            let sink = self
                .ring
                .sink(running.claim(&catalog.owner), options.min_copies);
            let device = running.device;
            if running.renewed {
                self.ring.warn(&Error::NewDevice);
            }
            let attempt = Attempt {
                home: &self.home,
                catalog,
                numbering: &numbering,
                options,
                running,
                sink,
            };
            match attempt.run(name, store) {
                Err(Error::Superseded | Error::Ring(RingError::Released { .. })) => {
                    numbering.renounce(device)?;
                }
                // A number that is left open keeps what was sent safe from prune for the retry.
                Err(error) if matches!(error.kind(), ErrorKind::Other | ErrorKind::Usage) => {
                    if let Err(cause) = catalog
                        .sync()
                        .and_then(|view| settle(catalog, &numbering, view))
                    {
                        tracing::debug!(%cause, "the failed upload is left for a later command to cancel");
                    }
                    return Err(error);
                }
                result => return result,
            }
        }
        Err(Error::Superseded)
    }

    /// What an upload of `path` from `home` would read. Needs no ring and changes nothing.
    #[doc(hidden)]
    pub fn preview(
        home: &Path,
        path: &Path,
        options: &UploadOptions,
        progress: &dyn Progress,
    ) -> Result<Stored> {
        let owner = Owner::load(home)?;
        let convergence =
            owner.map_or_else(Convergence::public, |owner| options.convergence(&owner));
        let store = StoreOptions {
            dry_run: true,
            ..options.for_tree(home)
        };
        store_path(path, &convergence, &store, &Discard, progress)
    }
}

/// Finishes the numbers that this home's dead processes left behind.
pub(super) fn settle(catalog: &Catalog, numbering: &Numbering, view: View) -> Result<()> {
    cancel_abandoned(numbering, &view)?;
    let outbox = numbering.outbox(&view.index)?;
    drop(view);
    catalog.put(outbox.sendable.clone(), None)?;
    numbering.sent(&outbox)
}

/// A home in a reverted disk snapshot believes numbers open that it went on to finish. Only the
/// catalog can show that, so nothing is cancelled while the catalog may lack a record.
fn cancel_abandoned(numbering: &Numbering, view: &View) -> Result<()> {
    match view.stale {
        true => Ok(()),
        false => numbering.cancel_abandoned(&view.index),
    }
}

/// Makes a version's blocks durable. The counter that it gives is the lowest that will do.
type Store<'a> = &'a mut dyn FnMut(&Attempt) -> Result<(Upload, Problems)>;

/// An upload under one number.
pub(super) struct Attempt<'a> {
    home: &'a Path,
    catalog: &'a Catalog,
    numbering: &'a Numbering<'a>,
    options: &'a UploadOptions,
    pub running: Running,
    pub sink: RingSink,
}

impl Attempt<'_> {
    fn run(self, name: &OsStr, store: Store) -> Result<Uploaded> {
        let (upload, problems) = store(&self)?;
        let (record, record_copies) = self.record(upload)?;

        // Whoever voids a number first tells every holder of the catalog and then reads it. So
        // either they have seen this version, or their record shows now.
        let index = self.catalog.sync()?.index;
        if index
            .history(self.running.device)
            .is_spoiled(self.running.number, Some(record.id()))
        {
            self.catalog.decree([Entry::Removed(vec![record.id()])])?;
            return Err(Error::Superseded);
        }
        let mut listed = index.versions_of(name.as_bytes());
        let version = match listed
            .iter()
            .position(|version| version.id() == record.id())
        {
            Some(at) => listed.drain(at..).next(),
            None => index.recorded(name.as_bytes(), record.id()),
        };
        let version = version.ok_or(Error::Superseded)?;
        Ok(Uploaded {
            previous: listed
                .into_iter()
                .rfind(|earlier| earlier.host() == version.host()),
            is_first: index.version_records() == 1,
            version,
            sent_bytes: self.sink.sent_bytes(),
            copies: self
                .sink
                .copies()
                .unwrap_or(record_copies)
                .min(record_copies),
            shortage: self.sink.shortage(),
            problems,
        })
    }

    /// Makes every block durable.
    fn store(
        &self,
        name: &OsStr,
        input: &mut Input<'_>,
        progress: &dyn Progress,
    ) -> Result<(Upload, Problems)> {
        let began = Timestamp::now();
        let convergence = self.options.convergence(&self.catalog.owner);
        let host = self.options.host();
        let upload = |link: Link, bytes| Upload {
            number: self.running.number,
            name: name.as_bytes().to_vec(),
            counter: 0,
            link,
            top: Top::None,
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
                let options = self.options.for_tree(self.home);
                let stored = store_path(path, &convergence, &options, &self.sink, progress)?;
                let upload = Upload {
                    top: stored
                        .metadata
                        .map_or(Ok(Top::None), |metadata| self.top(metadata))?,
                    files: stored.files,
                    skipped: stored.problems.count,
                    path: whole,
                    ..upload(stored.link, stored.bytes)
                };
                Ok((upload, stored.problems))
            }
        }
    }

    fn top(&self, metadata: Metadata) -> Result<Top> {
        let encoded = codec::encode(&metadata);
        if encoded.len() <= MAX_INLINE_TOP_BYTES {
            return Ok(Top::Inline(metadata));
        }
        let private = self.catalog.owner.convergence();
        Ok(Top::Stored(
            store_reader(&mut &encoded[..], &private, &self.sink, &())?.0,
        ))
    }

    /// Signs the version, keeps it on this disk and sends it. Abandoned numbers are cancelled
    /// only now, when this upload has claimed what it needs of their blocks.
    fn record(&self, mut upload: Upload) -> Result<(Block, usize)> {
        let view = self.catalog.sync()?;
        cancel_abandoned(self.numbering, &view)?;
        let record = self
            .numbering
            .finish(&self.running, &view.index, |outbox| {
                let next = self.last_counter(&upload.name, outbox).saturating_add(1);
                upload.counter = upload.counter.max(next);
                upload
            })?;
        let outbox = self.numbering.outbox(&view.index)?;
        drop(view);
        // Another process may have sent it meanwhile, but with a minimum of its own.
        let others = outbox.sendable.iter().filter(|block| **block != record);
        let records = others.chain([&record]).cloned().collect();
        let copies = self.catalog.put(records, self.options.min_copies)?;
        self.numbering.sent(&outbox)?;
        Ok((record, copies))
    }

    /// A version made on this home is in the outbox until it is in the cache.
    fn last_counter(&self, name: &[u8], outbox: &[Block]) -> u64 {
        let counter = |block: &Block| match Entry::open(
            &self.catalog.owner,
            &Record::parse(block.bytes())?,
        ) {
            Ok(Entry::Version(upload)) if upload.name == name => Some(upload.counter),
            _ => None,
        };
        outbox
            .iter()
            .filter_map(counter)
            .fold(self.catalog.local().last_counter(name), u64::max)
    }
}
