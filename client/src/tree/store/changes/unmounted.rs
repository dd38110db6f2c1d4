//! Notices a file system that was unmounted inside a tree before the walk had stored it.

use std::collections::HashSet;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use super::coverage::{Coverage, FileId};
use crate::error::Error;
use crate::tree::store::mounts::{Mount, cached_stat, mounts};
use crate::tree::store::{Source, StoreOptions};

/// The mounts inside a source that were there to be stored when its upload began.
pub(crate) struct WantedMounts(Vec<WantedMount>);

struct WantedMount {
    mount: Mount,
    root: FileId,
    shown: PathBuf,
}

impl WantedMounts {
    pub fn find(source: &Source, options: &StoreOptions) -> Self {
        if options.one_file_system {
            return Self(Vec::new());
        }
        let is_excluded = |path: &Path| {
            let path = path.as_os_str().as_bytes();
            !path.is_empty() && source.excludes.excludes(path, true)
        };
        let wanted = |mount: Mount| {
            let below = mount.point.strip_prefix(source.real).ok()?;
            if below.as_os_str().is_empty()
                || mount.is_dhtfs()
                || below.ancestors().any(is_excluded)
            {
                return None;
            }
            let root = cached_stat(CWD, mount.point.as_os_str().as_bytes()).ok()?;
            Some(WantedMount {
                root: FileId::of_statx(&root),
                shown: source.shown.join(below),
                mount,
            })
        };
        Self(mounts().into_iter().filter_map(wanted).collect())
    }

    /// An error for each mount that is gone, unless the walk had stored all of it by then.
    pub fn lost(&self, coverage: &mut Coverage) -> Vec<Error> {
        let present = mounts();
        // A mount moves with the directory above it, and an automounter mounts anew in one place.
        let is_gone = |WantedMount { mount, .. }: &&WantedMount| {
            !present.iter().any(|now| {
                (now.id, now.device) == (mount.id, mount.device) || now.point == mount.point
            })
        };
        let gone: Vec<&WantedMount> = self.0.iter().filter(is_gone).collect();
        if gone.is_empty() {
            return Vec::new();
        }
        let mut unmet: HashSet<FileId> = gone.iter().map(|wanted| wanted.root).collect();
        // If the record is lost, the roots stay unmet, which errs on the side of a partial version.
        let _ = coverage.for_each(|id| {
            unmet.remove(&id);
        });
        let is_lost = |wanted: &&WantedMount| {
            unmet.contains(&wanted.root) || coverage.is_incomplete_on(wanted.root.device)
        };
        let error = |wanted: &WantedMount| {
            let cause = io::Error::other("it was unmounted during the upload");
            Error::io("store", &wanted.shown, cause)
        };
        gone.into_iter().filter(is_lost).map(error).collect()
    }
}
