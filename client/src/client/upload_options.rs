//! The choices that a caller has about an upload.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dhtfs_home::Home;

use super::Format;
use crate::blocks::Progress;
use crate::content::Convergence;
use crate::error::Result;
use crate::owner::Owner;
use crate::tree::{Discard, Excludes, StoreOptions, Stored, store_path};

const MAX_HOST_BYTES: usize = 255;

/// How to upload.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// Seal without the owner's secret, so that the same bytes give everyone the same link.
    pub public: bool,
    /// Fail with fewer copies than this. By default, a majority.
    pub min_copies: Option<usize>,
    /// The host name to record, in place of this machine's.
    pub host: Option<OsString>,
    /// What to leave out of a directory.
    pub excludes: Excludes,
    /// Leave out the contents of directories that have a `CACHEDIR.TAG`.
    pub exclude_caches: bool,
    /// Do not enter other file systems.
    pub one_file_system: bool,
    /// Read every file, even one that seems unchanged since the last upload.
    pub force_read: bool,
    /// What to write. By default that is [`Format::V2`], unless another of the owner's hosts still
    /// uploads with a release of format 1; and a version of only a few blocks gets no pin.
    pub format: Option<Format>,
}

impl UploadOptions {
    /// What an upload of `path` as `name` from `home` would read. Needs no ring and changes
    /// nothing.
    #[doc(hidden)]
    pub fn preview(
        &self,
        home: &Path,
        name: &OsStr,
        path: &Path,
        progress: &dyn Progress,
    ) -> Result<Stored> {
        let owner = Owner::load(home)?;
        let convergence = owner.map_or_else(Convergence::public, |owner| self.convergence(&owner));
        let options = StoreOptions {
            dry_run: true,
            name: Some(name.to_owned()),
            ..self.for_tree(home)
        };
        store_path(path, &convergence, &options, &Discard, progress)
    }

    pub(super) fn convergence(&self, owner: &Owner) -> Convergence {
        if self.public {
            Convergence::public()
        } else {
            owner.convergence()
        }
    }

    pub(super) fn host(&self) -> Vec<u8> {
        let mut host = match &self.host {
            Some(host) => host.as_bytes().to_vec(),
            None => rustix::system::uname().nodename().to_bytes().to_vec(),
        };
        host.truncate(MAX_HOST_BYTES);
        host
    }

    pub(super) fn for_tree(&self, home: &Path) -> StoreOptions {
        StoreOptions {
            excludes: self.excludes.clone(),
            exclude_caches: self.exclude_caches,
            one_file_system: self.one_file_system,
            force_read: self.force_read,
            dry_run: false,
            home: Some(home.to_owned()),
            cache: Some(Home::at(home).cache()),
            name: None,
            packs: !self.public && self.format != Some(Format::V1),
            previous: None,
        }
    }
}
