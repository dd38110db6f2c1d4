//! The choices that a caller has about an upload.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::content::Convergence;
use crate::owner::Owner;
use crate::tree::{Excludes, StoreOptions};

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
}

impl UploadOptions {
    pub(super) fn convergence(&self, owner: &Owner) -> Convergence {
        match self.public {
            true => Convergence::public(),
            false => owner.convergence(),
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
            dry_run: false,
            home: Some(home.to_owned()),
            cache: Some(home.join("cache")),
        }
    }
}
