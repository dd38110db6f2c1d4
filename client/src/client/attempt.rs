//! Adding a version: take a number, claim the blocks under it, record the version.
//! "Why deletion is safe" in `docs/format-catalog.md` argues for this order.

use dhtfs_storage::Block;

use super::inherit::BlockList;
use super::{Client, UploadOptions, Uploaded};
use crate::blocks::Progress;
use crate::catalog::index::is_hidden;
use crate::catalog::{Catalog, DeviceId, Entry, Upload, Version, View};
use crate::device::{OpenUpload, Signed, UploadSequencer};
use crate::environment::is_first_release;
use crate::error::{Error, ErrorKind, Result, RingError};
use crate::owner::Owner;
use crate::ring::RingSink;
use crate::tree::{self, Problems};

/// The most tries of one upload. A retry runs as a new device or with a new convergence key, so the
/// second try is nearly always the last.
pub(super) const TRIES: usize = 3;

/// A callback that makes a version's blocks durable under the attempt's number, and describes the
/// version.
type Store<'a> = &'a mut dyn FnMut(&Attempt) -> Result<Draft>;

/// A version whose blocks are durable, and that is not yet signed.
pub(super) struct Draft {
    pub upload: Upload,
    pub problems: Problems,
    /// The blocks of its tree, if that is to be pinned.
    pub pinned: Option<BlockList>,
}

impl From<Upload> for Draft {
    fn from(upload: Upload) -> Self {
        Self {
            upload,
            problems: Problems::default(),
            pinned: None,
        }
    }
}

/// Why a version is added. Its counter is one above all that its name has had, and at least the one
/// that [`Store`] gives.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    /// It may inherit from the pin of the name `inherits`.
    Upload { inherits: Option<&'a [u8]> },
    /// It keeps what a label points at.
    Publication,
    /// It records a void version anew, and so keeps the counter that [`Store`] gives.
    Recovery,
}

/// An upload under one number.
pub(super) struct Attempt<'a> {
    pub client: &'a Client,
    pub catalog: &'a Catalog,
    sequencer: &'a UploadSequencer<'a>,
    purpose: Purpose<'a>,
    pub options: &'a UploadOptions,
    pub open_upload: OpenUpload,
    pub sink: RingSink,
}

impl Client {
    /// Takes a new upload number, lets `store` claim the version's blocks under it, and records the
    /// version. If the device turns out to be retired or copied, it tries again as a new one.
    pub(super) fn add_version(
        &self,
        tries: usize,
        purpose: Purpose,
        options: &UploadOptions,
        store: Store,
    ) -> Result<Uploaded> {
        let catalog: &Catalog = self.catalog_or_create()?;
        let sequencer = UploadSequencer::new(&self.home, &catalog.owner);
        for _ in 0..tries {
            let open_upload: OpenUpload = self.issue(catalog, &sequencer, purpose)?;
            let device = open_upload.device;
            if open_upload.renewed {
                self.ring.warn(&Error::NewDevice);
            }
            let attempt = Attempt {
                client: self,
                catalog,
                sequencer: &sequencer,
                purpose,
                options,
                sink: self
                    .ring
                    .sink(open_upload.claim(&catalog.owner), options.min_copies),
                open_upload,
            };
            match attempt.run(store) {
                Err(Error::Superseded | Error::Ring(RingError::Released { .. })) => {
                    if_writable(sequencer.rotate_device(device))?;
                    if_writable(sequencer.ensure_usable(&catalog.local()))?;
                }
                // Cancel the number, so that prune can free what was sent. Errors of the other
                // kinds skip this: their number stays open and guards the blocks for a retry.
                Err(error) if matches!(error.kind(), ErrorKind::Other | ErrorKind::Usage) => {
                    if let Err(cause) = catalog
                        .sync()
                        .and_then(|view| finish_abandoned(catalog, &sequencer, view))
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

    fn issue(
        &self,
        catalog: &Catalog,
        sequencer: &UploadSequencer,
        purpose: Purpose,
    ) -> Result<OpenUpload> {
        catalog.sync()?;
        let inherits: Option<&[u8]> = match purpose {
            Purpose::Upload { inherits } => inherits,
            // What the owner does with the kit is no proposal.
            _ if catalog.owner.is_locked() => {
                return catalog.owner.key().and(OpenUpload::temporary());
            }
            _ => None,
        };
        // A locked device is announced before it claims anything. A release of format 1 could otherwise
        // retire it for its claims, and release them.
        let is_announced = |device: DeviceId| {
            (catalog.local().history(device).proposals.iter()).any(|it| it.granted.is_some())
        };
        if (catalog.owner.grant()).is_some_and(|grant| !is_announced(DeviceId(grant.device.0))) {
            send_outbox(catalog, sequencer)?;
        }
        match sequencer.issue(&catalog.local(), inherits) {
            Err(cause) if cause.is_local_io() => self.temporary_device(&catalog.owner, cause),
            issued => issued,
        }
    }

    /// Numbers an upload without writing to the home: a full disk is when a backup is wanted most.
    fn temporary_device(&self, owner: &Owner, cause: Error) -> Result<OpenUpload> {
        if !owner.has_secret() {
            return Err(
                cause.within("a locked home that cannot be written uploads only with --kit FILE")
            );
        }
        let consequence =
            "the home cannot be written, so this upload counts as a device of its own";
        self.ring.warn(&cause.within(consequence));
        OpenUpload::temporary()
    }
}

impl Attempt<'_> {
    /// Claims all that `stored` reaches, and gives it this attempt's number.
    pub fn take_over(&self, stored: &Upload, progress: &dyn Progress) -> Result<Draft> {
        let source = self.client.ring.source();
        for root in stored.roots() {
            tree::claim_all(&source, &root, &self.sink, progress)?;
        }
        let upload = Upload {
            number: self.open_upload.number,
            knows_format_2: !is_first_release(),
            ..stored.clone()
        };
        Ok(upload.into())
    }

    /// The order is what keeps a listed version whole: blocks durable, then the record saved in the
    /// home's outbox, then the record on the ring, then the catalog read again.
    fn run(self, store: Store) -> Result<Uploaded> {
        let stored = store(&self).and_then(|stored| Ok((stored, self.catalog.sync()?)));
        let (
            Draft {
                upload,
                problems,
                pinned,
            },
            view,
        ) = match stored {
            Ok(stored) => stored,
            Err(error) => return Err(self.abandon(error)),
        };
        let signed = self.sign(upload.clone(), pinned.is_some(), &view);
        drop(view);
        let uploaded = match signed {
            Err(cause) if cause.is_local_io() => self.finish_as_temporary(&upload, cause)?,
            signed => {
                let signed = signed?;
                if let Some(list) = pinned.filter(|_| signed.pin.is_some()) {
                    self.save_list(&upload.name, &upload.link, &list);
                }
                let copies = self.send(&signed)?;
                self.confirm(&upload.name, &signed, copies)?
            }
        };
        Ok(Uploaded {
            problems,
            ..uploaded
        })
    }

    /// Gives up the number of an upload that failed before its version was signed, and returns
    /// `error`.
    fn abandon(self, error: Error) -> Error {
        let cancelled = self
            .open_upload
            .abandon(&self.catalog.owner)
            .and_then(|record| {
                record.map_or(Ok(0), |record| self.catalog.put(vec![record], Some(1)))
            });
        if let Err(cause) = cancelled {
            tracing::debug!(%cause, "the failed upload keeps its blocks until its device is retired");
        }
        error
    }

    /// The home filled up during the upload. A version that it cannot save must not be sent, or a
    /// later command would cancel the same number. That number stays open, and so guards the blocks
    /// while a temporary device claims them; the input need not be read again.
    fn finish_as_temporary(&self, stored: &Upload, cause: Error) -> Result<Uploaded> {
        let open_upload = self.client.temporary_device(&self.catalog.owner, cause)?;
        let claim = open_upload.claim(&self.catalog.owner);
        let attempt = Attempt {
            open_upload,
            sink: self.client.ring.sink(claim, self.options.min_copies),
            ..*self
        };
        let mut uploaded = attempt.run(&mut |attempt: &Attempt| attempt.take_over(stored, &()))?;
        uploaded.sent_bytes += self.sink.sent_bytes();
        Ok(uploaded)
    }

    /// Signs the version and keeps it on this disk. Abandoned numbers are cancelled only now,
    /// when this upload has claimed what it needs of their blocks.
    fn sign(&self, mut upload: Upload, pins: bool, view: &View) -> Result<Signed> {
        if_writable(cancel_abandoned(self.sequencer, view))?;
        let name: Vec<u8> = upload.name.clone();
        let with_counter = |last_here: u64| {
            if !matches!(self.purpose, Purpose::Recovery) {
                let last = last_here.max(self.catalog.local().last_counter(&name));
                upload.counter = upload.counter.max(last.saturating_add(1));
            }
            upload
        };
        let signed =
            self.sequencer
                .finish(&self.open_upload, &view.index, &name, pins, with_counter)?;
        if_writable(unpin_removed(self.sequencer, view))?;
        Ok(signed)
    }

    /// Stores `signed` with whatever else waits in the outbox, and says on how many nodes.
    fn send(&self, signed: &Signed) -> Result<usize> {
        let outbox = if_writable(self.sequencer.outbox(&self.catalog.local()))?;
        // Another process may have sent it meanwhile, but with a minimum of its own.
        let own: Vec<&Block> = signed.pin.iter().chain([&signed.version]).collect();
        let others = outbox.sendable.iter().filter(|block| !own.contains(block));
        let records = others.chain(own.iter().copied()).cloned().collect();
        let copies = self.catalog.put(records, self.options.min_copies)?;
        if_writable(self.sequencer.sent(&outbox))?;
        Ok(copies)
    }

    /// Reads the catalog after the record is stored, and acknowledges the version unless its number
    /// was voided. A prune that voids a number first tells every holder of the catalog and then
    /// reads it, so either the prune has seen this version, or its retirement shows now.
    fn confirm(&self, name: &[u8], signed: &Signed, record_copies: usize) -> Result<Uploaded> {
        let record: &Block = &signed.version;
        let index = self.catalog.sync()?.index;
        let history = index.history(self.open_upload.device);
        let finisher: &Block = signed.pin.as_ref().unwrap_or(record);
        let version_number = index.recorded(name, record.id()).map(|it| it.upload.number);
        if history.is_spoiled(self.open_upload.number, Some(finisher.id()))
            || version_number.is_some_and(|number| history.is_spoiled(number, Some(record.id())))
        {
            // A locked home cannot withdraw it, but nothing goes by a pending version either.
            if self.catalog.owner.has_secret() {
                self.catalog
                    .put_as_owner([Entry::Removed(vec![record.id()])])?;
            }
            return Err(Error::Superseded);
        }
        let mut earlier: Vec<Version> = index.versions_of(name);
        let version = match earlier.iter().position(|it| it.id() == record.id()) {
            Some(at) => earlier.drain(at..).next(),
            None => index.recorded(name, record.id()),
        };
        let version = version.ok_or(Error::Superseded)?;
        let series = version.series();
        let of_source = earlier.iter().rfind(|it| it.series() == series);
        if let Some(last) = of_source.filter(|it| it.device() != version.device())
            && !(self.open_upload.is_new_device()
                || index.history(last.device()).retired
                || last.recovered
                || version.recovered
                || is_hidden(name))
        {
            let title = last.title();
            self.client.ring.warn(&Error::SharedHost { title });
        }
        let block_copies = self.sink.copies().unwrap_or(record_copies);
        Ok(Uploaded {
            shrunk_from: of_source.filter(|it| version.is_shrunk_from(it)).cloned(),
            previous: earlier.into_iter().rfind(|it| it.host() == version.host()),
            is_first: index.version_records() == 1,
            version,
            sent_bytes: self.sink.sent_bytes(),
            copies: block_copies.min(record_copies),
            shortage: self.sink.shortage(),
            problems: Problems::default(),
        })
    }
}

/// Finishes the numbers that this home's dead processes left behind, and ends the pins of its removed
/// versions.
pub(super) fn finish_abandoned(
    catalog: &Catalog,
    sequencer: &UploadSequencer,
    view: View,
) -> Result<()> {
    cancel_abandoned(sequencer, &view)?;
    unpin_removed(sequencer, &view)?;
    drop(view);
    send_outbox(catalog, sequencer)
}

fn send_outbox(catalog: &Catalog, sequencer: &UploadSequencer) -> Result<()> {
    let outbox = sequencer.outbox(&catalog.local())?;
    catalog.put(outbox.sendable.clone(), None)?;
    sequencer.sent(&outbox)
}

/// A home in a reverted disk snapshot believes numbers open that it went on to finish. Only the
/// catalog can show that, so nothing is cancelled while the catalog may lack a record.
fn cancel_abandoned(sequencer: &UploadSequencer, view: &View) -> Result<()> {
    if view.stale {
        return Ok(());
    }
    sequencer.cancel_abandoned(&view.index)
}

/// An unpin takes a number, which a home in a reverted disk snapshot may have used already. So it too
/// waits while the catalog may lack a record.
fn unpin_removed(sequencer: &UploadSequencer, view: &View) -> Result<()> {
    if view.stale {
        return Ok(());
    }
    sequencer.unpin_removed(&view.index)
}

/// Ignores a local write failure in `step`, a piece of bookkeeping that a later command makes up
/// for.
pub(super) fn if_writable<T: Default>(step: Result<T>) -> Result<T> {
    match step {
        Err(cause) if cause.is_local_io() => {
            tracing::debug!(%cause, "the device's files are left as they are");
            Ok(T::default())
        }
        done => done,
    }
}
