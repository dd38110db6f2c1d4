//! Makes the directories of the destination, or takes over those that exist, and finishes them.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::Stat;
use rustix::process::geteuid;

use super::acl;
use super::attributes::{self, Flaws};
use super::target::Target;
use crate::tree::metadata::{Metadata, Timestamp};

/// The mode of a directory while it is filled. The sticky bit has no use in a private directory,
/// so it tells the next restore that this one is unfinished, and not the user's to be left alone.
pub(super) const UNFINISHED_MODE: u32 = 0o1700;

/// What a directory gets once it is filled, since filling it needs access and changes its time.
#[derive(Default)]
pub(super) enum Finish {
    #[default]
    Nothing,
    Metadata(Metadata),
    /// It was there and right, but for its time perhaps. That is set only if it has moved anyway.
    Time {
        before: Timestamp,
        stored: Timestamp,
    },
}

impl Finish {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Metadata(metadata) => metadata.heap_bytes(),
            _ => 0,
        }
    }

    pub fn apply(&self, directory: &OwnedFd) -> Flaws {
        let target = Target::Open(directory.as_fd());
        match *self {
            Self::Nothing => {}
            Self::Metadata(ref metadata) => return attributes::amend(target, metadata),
            Self::Time { before, stored } => {
                let has_moved = |found: Stat| Timestamp::modified(&found) != before;
                if target.stat().is_ok_and(has_moved) {
                    // It may be another user's, and was not ours to restore.
                    let _ = target.set_mtime(stored);
                }
            }
        }
        Flaws::new()
    }
}

/// Undoes what a new directory inherited, and sets the sticky bit where `mkdir` dropped it. If
/// this fails, [`Finish::apply`] reports what is wrong in the end.
pub(super) fn prepare_new(directory: &OwnedFd) {
    let target = Target::Open(directory.as_fd());
    let _ = target.remove_xattr(acl::DEFAULT);
    let _ = target.set_mode(UNFINISHED_MODE);
}

/// Readies a directory that exists to be filled. Fails with its differences from `metadata` if it
/// has to keep them, and can then be filled as it is.
pub(super) fn reuse(
    target: Target,
    found: &Stat,
    metadata: &Metadata,
    overwrite: bool,
) -> Result<Finish, Flaws> {
    if found.st_mode & 0o1777 == UNFINISHED_MODE {
        return Ok(Finish::Metadata(metadata.clone()));
    }
    let differences = attributes::access_differences(target, found, metadata);
    let is_closed_to_us = found.st_mode & 0o700 != 0o700 && found.st_uid == geteuid().as_raw();
    let needs_opening = is_closed_to_us && !geteuid().is_root();
    // If a mode cannot be set, the writes or the finish fail, and are reported.
    if overwrite {
        if needs_opening || !differences.is_empty() {
            // Those who may use it before and after keep their access in between.
            let shared = found.st_mode & acl::mode_without_acl(metadata) & 0o77;
            let _ = target.set_mode(found.st_mode & 0o7000 | 0o700 | shared);
        }
    } else if !differences.is_empty() {
        return Err(differences);
    } else if needs_opening {
        let _ = target.set_mode(found.st_mode & 0o6000 | UNFINISHED_MODE);
    } else {
        return Ok(Finish::Time {
            before: Timestamp::modified(found),
            stored: metadata.mtime,
        });
    }
    Ok(Finish::Metadata(metadata.clone()))
}

/// Whether the existing directory lets somebody in whom the stored one kept out.
pub(super) fn admits_more(target: Target, found: &Stat, metadata: &Metadata) -> bool {
    let (group_may_enter, others_may_enter) = (0o010, 0o001);
    let stored = acl::mode_without_acl(metadata);
    if stored & 0o011 == 0o011 {
        return false;
    }
    let stored_list = (metadata.xattrs.iter()).find(|(name, _)| name == acl::ACCESS);
    let list = target.xattr(acl::ACCESS).ok();
    let has_same_list = list.as_ref() == stored_list.map(|(_, value)| value);
    let allowed = if has_same_list { metadata.mode } else { stored };
    // The group's bits stand for the owning group and for all whom a list names.
    let has_same_group = found.st_gid == metadata.gid && (has_same_list || list.is_none());
    found.st_mode & !allowed & (group_may_enter | others_may_enter) != 0
        || (found.st_mode & group_may_enter != 0 && !has_same_group)
}
