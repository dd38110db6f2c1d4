//! [`Client`]: one home's versions on one ring. Each operation has a file of its own.

mod added;
mod attempt;
mod backups;
mod check;
mod closing;
mod devices;
mod format;
mod generation;
mod history;
mod inherit;
mod judge;
mod mark;
mod marks;
mod prune;
mod publish;
mod read;
mod recover;
mod release;
mod review;
mod rotation;
mod search;
#[cfg(feature = "simulation")]
pub(crate) mod thief;
mod upload;
mod upload_options;
mod usage;

use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use self::attempt::finish_abandoned;
pub use self::check::{Checked, Damage};
pub use self::devices::Device;
pub use self::format::Format;
pub use self::history::Revision;
pub use self::prune::Pruned;
pub use self::publish::{Publication, Published, check_label};
pub use self::read::Selection;
pub use self::review::{Review, ReviewOptions};
pub use self::search::Match;
pub use self::upload::{Input, Uploaded};
pub use self::upload_options::UploadOptions;
pub use self::usage::{Usage, Usages};
use dhtfs_home::Home;

use crate::catalog::index::is_hidden;
pub use crate::catalog::names::default_names;
use crate::catalog::{Catalog, Entry, Index, MAX_LISTED, Version, View};
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::kit::RecoveryKit;
use crate::owner::Owner;
use crate::ring::{ConnectOptions, Ring, Status};
use crate::spill::Scratch;

/// Stores, lists, restores and deletes the versions of a home's owner.
///
/// Every method blocks, so call none from an async task. Any number of threads and processes
/// may use one home at once.
pub struct Client {
    home: PathBuf,
    ring: Ring,
    catalog: OnceLock<Catalog>,
}

impl Client {
    /// Connects to the ring that `home` is a member of. It starts no node, so if the home has
    /// the ring's only one, `dhtfs node` must be running. The first upload makes the owner.
    pub fn open(home: impl Into<PathBuf>) -> Result<Self> {
        Self::open_with(home, ConnectOptions::default())
    }

    /// [`open`](Self::open) with `options`.
    pub fn open_with(home: impl Into<PathBuf>, options: ConnectOptions) -> Result<Self> {
        let home: PathBuf = home.into();
        let ring: Ring = Ring::open(&home, options)?;
        Ok(Self::new(home, ring))
    }

    /// The ring, for the requests that only the `dhtfs` command makes.
    #[doc(hidden)]
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// How many copies of each block the ring keeps.
    pub fn copies(&self) -> usize {
        self.ring.copies()
    }

    /// Asks every node how it is doing, and counts the copies of everything that they hold.
    pub fn status(&self) -> Result<Status> {
        self.ring.status()
    }

    /// Limits the average rate at which block bytes are sent. `None` lifts the limit.
    pub fn limit_upload(&self, bytes_per_second: Option<NonZeroU64>) {
        self.ring.limit_upload(bytes_per_second);
    }

    /// Limits the average rate at which block bytes are fetched. `None` lifts the limit.
    pub fn limit_download(&self, bytes_per_second: Option<NonZeroU64>) {
        self.ring.limit_download(bytes_per_second);
    }

    /// Sends warnings, such as of a bad copy that was skipped, to `warn` in place of `tracing`.
    /// It is called from the client's threads, and must not block.
    pub fn on_warning(&self, warn: impl Fn(&Error) + Send + Sync + 'static) {
        self.ring.on_warning(warn);
    }

    /// A client on a ring that is connected already.
    #[doc(hidden)]
    pub fn new(home: impl Into<PathBuf>, ring: Ring) -> Self {
        Self {
            home: home.into(),
            ring,
            catalog: OnceLock::new(),
        }
    }

    /// Lets this client do what a locked home cannot, with the secret in `kit`. Nothing of that is
    /// written to the home.
    #[doc(hidden)]
    pub fn use_kit(&mut self, kit: &RecoveryKit) -> Result<()> {
        let owner: Owner = kit.lend_to(&self.home)?;
        self.catalog = Catalog::new(&self.home, owner, self.ring.clone()).into();
        Ok(())
    }

    /// Fails if the home is locked, and so cannot remove anything.
    #[doc(hidden)]
    pub fn ensure_may_delete(&self) -> Result<()> {
        self.catalog()?
            .map_or(Ok(()), |catalog| catalog.owner.key().map(drop))
    }

    /// Sends the records that locking or unlocking the home has left waiting. It fails with
    /// [`Error::NeedsKit`] if the catalog shows that the home's locked device cannot go on.
    #[doc(hidden)]
    pub fn announce_device(&self) -> Result<()> {
        let Some(catalog) = self.catalog()? else {
            return Ok(());
        };
        let sequencer: UploadSequencer = UploadSequencer::new(&self.home, &catalog.owner);
        finish_abandoned(catalog, &sequencer, catalog.sync()?)?;
        sequencer.ensure_usable(&catalog.local())
    }

    /// The versions of `name`, or of every name: by name, and then oldest first.
    pub fn versions(&self, name: Option<&OsStr>) -> Result<Vec<Version>> {
        let view = self.view()?;
        let Some(name) = name else {
            return Ok(view.index.shown().collect());
        };
        let bytes = name.as_bytes();
        match view
            .index
            .shown_of(bytes.strip_suffix(b"/").unwrap_or(bytes))
        {
            none if none.is_empty() || is_hidden(bytes) => {
                Err(view.doubt(Error::NoSuchName { name: name.into() }))
            }
            versions => Ok(versions),
        }
    }

    /// The versions of every name, and whether enough nodes answer for those to be all.
    #[doc(hidden)]
    pub fn all_versions(&self) -> Result<(Vec<Version>, bool)> {
        let view: View = self.view()?;
        Ok((view.index.shown().collect(), !view.stale))
    }

    /// Whether it is certain that the owner has stored nothing in this ring: this home has begun
    /// no upload, and every holder of the catalog says that it is empty.
    #[doc(hidden)]
    pub fn is_owner_unused(&self) -> Result<bool> {
        let Some(catalog) = self.catalog()? else {
            return Ok(true);
        };
        let view: View = catalog.sync()?;
        let sequencer: UploadSequencer = UploadSequencer::new(&self.home, &catalog.owner);
        Ok(view.complete
            && view.index.ids().next().is_none()
            && sequencer.device(&view.index)?.is_none())
    }

    /// The versions that each `NAME` or `NAME@VERSION` stands for, once each.
    pub fn select(&self, targets: &[impl AsRef<OsStr>]) -> Result<Vec<Version>> {
        let view = self.view()?;
        let mut versions = Vec::new();
        for target in targets {
            let selected = view.index.select(target.as_ref().as_bytes());
            versions.extend(selected.map_err(|error| view.doubt(error))?);
        }
        let mut seen = std::collections::HashSet::new();
        versions.retain(|version| seen.insert(version.id()));
        Ok(versions)
    }

    /// Takes versions out of the catalog, reading none of their blocks. Their space returns
    /// with the next [`prune`](Self::prune). It starts with
    /// [`ensure_current`](Self::ensure_current).
    pub fn remove(&self, versions: &[Version]) -> Result<()> {
        let entry = |batch: &[Version]| Entry::Removed(batch.iter().map(Version::id).collect());
        if let Some(catalog) = self.catalog()?.filter(|_| !versions.is_empty()) {
            catalog.owner.key()?;
            self.ensure_current()?;
            let removed = catalog.put_as_owner(versions.chunks(MAX_LISTED).map(entry));
            removed.map_err(|cause| cause.within("the removal may or may not take effect"))?;
        }
        Ok(())
    }

    /// Fails unless enough nodes answer to know every version and removal so far. Call it before
    /// choosing what to remove from a listing, which otherwise only warns.
    pub fn ensure_current(&self) -> Result<()> {
        if self.refresh()? {
            Ok(())
        } else {
            Err(Error::PartialCatalog.within("nothing was removed"))
        }
    }

    /// Fetches the catalog's new records, and says whether it has all that were acknowledged.
    pub(crate) fn refresh(&self) -> Result<bool> {
        Ok(!self.sync()?.stale)
    }

    /// The catalog as far as this home's processes have seen it.
    pub(crate) fn known(&self) -> Result<Arc<Index>> {
        Ok(self.catalog()?.map(Catalog::local).unwrap_or_default())
    }

    /// Where tables go that outgrow their memory.
    fn scratch(&self) -> Scratch {
        Scratch::new(Some(&Home::at(&self.home).cache()))
    }

    /// `None` in a home with no owner. Reading makes none, which would block a later import.
    fn catalog(&self) -> Result<Option<&Catalog>> {
        match self.catalog.get() {
            Some(catalog) => Ok(Some(catalog)),
            None => Ok(Owner::load(&self.home)?.map(|owner| self.catalog_of(owner))),
        }
    }

    /// The first upload makes the owner.
    fn catalog_or_create(&self) -> Result<&Catalog> {
        match self.catalog.get() {
            Some(catalog) => Ok(catalog),
            None => Ok(self.catalog_of(Owner::load_or_create(&self.home)?)),
        }
    }

    fn catalog_of(&self, owner: Owner) -> &Catalog {
        self.catalog
            .get_or_init(|| Catalog::new(&self.home, owner, self.ring.clone()))
    }

    /// The catalog with its new records fetched. It is empty in a home with no owner.
    fn sync(&self) -> Result<View> {
        self.catalog()?.map_or(Ok(View::default()), Catalog::sync)
    }

    /// [`sync`](Self::sync), with a warning if an acknowledged record could be missing.
    fn view(&self) -> Result<View> {
        let view: View = self.sync()?;
        if view.stale {
            self.ring.warn(&Error::PartialCatalog);
        }
        Ok(view)
    }
}
