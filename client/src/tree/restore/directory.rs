//! Makes the directories of the destination, or takes over those that exist, and finishes them.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::Stat;
use rustix::process::geteuid;

use super::acl;
use super::attributes::{self, Flaws};
use super::target::Target;
use crate::tree::metadata::{Metadata, Timestamp};

/// The mode of a directory while it is filled. Linux gives the set-user-id bit of a directory no
/// meaning, and the sticky bit has none in a private one. Together they tell the next restore that
/// this one is unfinished, and not the user's to be left alone.
pub(super) const UNFINISHED_MODE: u32 = 0o5700;
/// What `mkdir` keeps of that mode, until [`prepare_new`] sets the rest.
pub(super) const JUST_MADE_MODE: u32 = 0o1700;

const STICKY: u32 = 0o1000;
const READ_OR_ENTER: u32 = 0o5;

const STAYS_CLOSED: &str = "it is not opened to more users, since it holds entries that the \
    version lacks; move those away and pass --overwrite";

/// Whether a directory holds entries that the stored tree lacks, at any depth.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Extras {
    None,
    /// Part of the stored tree cannot be read, or is not wanted.
    Unknown,
    Some,
}

/// What a directory gets once it is filled, since filling it needs access and changes its time.
#[derive(Default)]
pub(super) enum Finish {
    #[default]
    Nothing,
    Metadata(Metadata),
    /// It was there, and this metadata gives somebody more rights in it than they had.
    Opening(Metadata),
    /// It does not get this metadata, which would lay open entries that are not the restore's.
    Withheld(Metadata),
    /// It was there and right, but for its time perhaps. That is set only if it has moved anyway.
    Time {
        before: Timestamp,
        stored: Timestamp,
    },
}

impl Finish {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Metadata(it) | Self::Opening(it) | Self::Withheld(it) => it.heap_bytes(),
            _ => 0,
        }
    }

    /// What may be done to a directory that turned out to hold `extras`.
    pub fn given(self, extras: Extras) -> Self {
        match (self, extras) {
            (Self::Opening(metadata), Extras::Some) => Self::Withheld(metadata),
            (Self::Opening(_), Extras::Unknown) => Self::Nothing,
            (finish, _) => finish,
        }
    }

    pub fn apply(&self, directory: &OwnedFd) -> Flaws {
        let target = Target::Open(directory.as_fd());
        match *self {
            Self::Nothing => {}
            Self::Metadata(ref metadata) | Self::Opening(ref metadata) => {
                return attributes::amend(target, metadata);
            }
            Self::Withheld(ref metadata) => {
                // The directory is listed whether these work or not.
                if target.stat().is_ok_and(|found| is_unfinished(&found)) {
                    let _ = target.set_mode(0o700);
                }
                let _ = target.set_mtime(metadata.mtime);
                let differences = |found| attributes::differences(target, &found, metadata);
                let mut flaws = target.stat().map(differences).unwrap_or_default();
                flaws.push(STAYS_CLOSED.into());
                return flaws;
            }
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

fn is_unfinished(found: &Stat) -> bool {
    found.st_mode & 0o5777 == UNFINISHED_MODE
}

/// Undoes what a new directory inherited, and marks it as unfinished. If this fails,
/// [`Finish::apply`] reports what is wrong in the end.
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
    let finish = if would_open(target, found, metadata) {
        Finish::Opening(metadata.clone())
    } else {
        Finish::Metadata(metadata.clone())
    };
    if is_unfinished(found) {
        return Ok(finish);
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
    Ok(finish)
}

/// Whether `metadata` gives somebody a right in the existing directory that they lack now.
fn would_open(target: Target, found: &Stat, metadata: &Metadata) -> bool {
    let present = attributes::inherited_from(target, found);
    let gains_owner = geteuid().is_root() && ![0, found.st_uid].contains(&metadata.uid);
    let loses_sticky = found.st_mode & !metadata.mode & STICKY != 0 && metadata.mode & 0o022 != 0;
    gains_owner || loses_sticky || acl::rights_gained(&present, metadata) != 0
}

/// How the existing directory lays open what is restored into it, if the stored one did not.
///
/// A group that may write does not count: `mkdir` makes such directories under a umask of 002.
pub(super) fn exposure(target: Target, found: &Stat, metadata: &Metadata) -> Option<&'static str> {
    let mut gained = acl::rights_gained(metadata, &attributes::inherited_from(target, found));
    if ![0, geteuid().as_raw(), metadata.uid].contains(&found.st_uid) {
        gained |= !acl::rights_of_everybody(metadata);
    }
    let lets_all_remove = |mode: u32| mode & (STICKY | 0o003) == 0o003;
    if gained & READ_OR_ENTER != 0 {
        Some("it lets in users whom the stored directory kept out")
    } else if lets_all_remove(found.st_mode) && !lets_all_remove(metadata.mode) {
        Some("it lets every user remove or replace what is in it")
    } else {
        None
    }
}
