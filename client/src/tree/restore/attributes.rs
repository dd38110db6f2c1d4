//! Gives entries their owner, extended attributes, mode and time, and says what they still lack.
//!
//! The owner, mode and time are read back, since file systems ignore what they cannot keep as often
//! as they refuse it. Where something is lost, the mode is narrowed so that nobody gains by that.

use rustix::fs::{FileType, Gid, Stat, Uid};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::inode::{has_time, kind_of};
use super::target::Target;
use super::{acl, file_system};
use crate::tree::metadata::{Metadata, Timestamp};

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
pub(super) const CAPABILITIES: &[u8] = b"security.capability";

/// The ways in which an entry differs from the stored one, each a clause for the user.
pub(super) type Flaws = Vec<String>;

/// Applies all that it can to an entry that only its owner can use so far.
pub(super) fn apply(target: Target, metadata: &Metadata) -> Flaws {
    try_apply(target, metadata).unwrap_or_else(unreadable)
}

/// Changes an entry that others may be able to use, unless it is right already.
pub(super) fn amend(target: Target, metadata: &Metadata) -> Flaws {
    let amend = || {
        let found = target.stat()?;
        if access_differences(target, &found, metadata).is_empty() {
            if !has_time(&found, metadata.mtime) {
                // Reading the time back reports a failure.
                let _ = target.set_mtime(metadata.mtime);
            }
            let difference = time_difference(target, &target.stat()?, metadata);
            return Ok(Vec::from_iter(difference));
        }
        // Between the steps, the old mode would otherwise apply to the new group or list.
        if found.st_mode & 0o677 != 0o600 {
            let _ = target.set_mode(found.st_mode & 0o1700 | 0o600);
        }
        try_apply(target, metadata)
    };
    amend().unwrap_or_else(unreadable)
}

/// How the entry differs from `metadata`.
pub(super) fn differences(target: Target, found: &Stat, metadata: &Metadata) -> Flaws {
    let mut flaws = access_differences(target, found, metadata);
    flaws.extend(time_difference(target, found, metadata));
    flaws
}

/// How the entry differs from `metadata` in all but its time.
pub(super) fn access_differences(target: Target, found: &Stat, metadata: &Metadata) -> Flaws {
    let mut flaws = owner_and_mode_differences(found, metadata);
    match surplus_xattrs(target, metadata) {
        Ok(names) => flaws.extend(names.iter().map(|name| has_surplus(name))),
        Err(error) => flaws.extend(unreadable(error)),
    }
    for (name, value) in &metadata.xattrs {
        match target.xattr(name) {
            Ok(present) if present == *value => {}
            // A directory that is closed to its owner shows its lists, but no user attributes.
            Err(Errno::ACCESS) if found.st_mode & 0o400 == 0 => {}
            _ => flaws.push(format!("it lacks its {}", describe(name))),
        }
    }
    flaws
}

/// The metadata for a file that has none of its own and replaces `target`. As with `cp`, it stays
/// as private as the file that was there.
pub(super) fn inherited_from(target: Target, found: &Stat) -> Metadata {
    let now = jiff::Timestamp::now();
    let list = target.xattr(acl::ACCESS).ok();
    Metadata {
        mode: found.st_mode & 0o777,
        uid: found.st_uid,
        gid: found.st_gid,
        mtime: Timestamp {
            seconds: now.as_second(),
            nanos: now.subsec_nanosecond().unsigned_abs(),
        },
        xattrs: Vec::from_iter(list.map(|list| (acl::ACCESS.to_vec(), list))),
    }
}

/// The order matters: a new owner clears set-id bits and capabilities, user attributes need write
/// permission, and an access list changes the mode.
fn try_apply(target: Target, metadata: &Metadata) -> Result<Flaws, Errno> {
    let (found, owned) = set_owner(target, metadata)?;
    let is_in_wrong_group = found.st_gid != metadata.gid && acl::group_matters(metadata);

    let mut flaws = Flaws::new();
    let mut mode = metadata.mode;
    let mut keeps_foreign_acl = false;
    // These were inherited from the directory, or the entry was there before.
    for name in surplus_xattrs(target, metadata)? {
        if let Err(error) = target.remove_xattr(&name) {
            flaws.push(format!("{}: {error}", has_surplus(&name)));
            keeps_foreign_acl |= name == acl::ACCESS;
        }
    }
    let lost = |name: &[u8], error: Errno| format!("it lacks its {}: {error}", describe(name));
    let (lists, others): (Vec<_>, Vec<_>) =
        (metadata.xattrs.iter()).partition(|(name, _)| name == acl::ACCESS);
    for (name, value) in others {
        if let Err(error) = target.set_xattr(name, value) {
            flaws.push(lost(name, error));
        }
    }
    for (name, value) in lists {
        // The list would hand the owning group's rights to the wrong group.
        let set = if is_in_wrong_group {
            Err(Errno::PERM)
        } else {
            target.set_xattr(name, value)
        };
        if let Err(error) = set {
            flaws.push(lost(name, error));
            mode = acl::mode_without_acl(metadata);
            keeps_foreign_acl |= target.xattr(name).is_ok();
        }
    }

    // Set-id bits are kept only with the id they were meant for.
    if found.st_uid != metadata.uid {
        mode &= !SET_UID;
    }
    if found.st_gid != metadata.gid {
        mode &= !SET_GID;
    }
    if is_in_wrong_group {
        // Anybody may have moved between "group" and "others", so both get what both had.
        let common = mode >> 3 & mode & 7;
        mode = mode & !0o77 | common << 3 | common;
    }
    if keeps_foreign_acl {
        mode &= !0o070;
    }
    let mut refusal = owned.err();
    if kind_of(&found) != FileType::Symlink {
        refusal = refusal.or(target.set_mode(mode).err());
    }
    refusal = refusal.or(target.set_mtime(metadata.mtime).err());

    let found = target.stat()?;
    let mut differences = owner_and_mode_differences(&found, metadata);
    differences.extend(time_difference(target, &found, metadata));
    if let (Some(error), Some(last)) = (refusal, differences.last_mut()) {
        *last += &format!(": {error}");
    }
    flaws.extend(differences);
    Ok(flaws)
}

/// Returns the entry's state afterwards, and the file system's answer. Only root gives files away.
fn set_owner(target: Target, metadata: &Metadata) -> Result<(Stat, Result<(), Errno>), Errno> {
    let found = target.stat()?;
    // To `chown`, the highest id means "no change".
    let wanted = |id: u32, present: u32| (id != present && id != u32::MAX).then_some(id);
    let owner = wanted(metadata.uid, found.st_uid).filter(|_| geteuid().is_root());
    let owner = owner.map(Uid::from_raw);
    let group = wanted(metadata.gid, found.st_gid).map(Gid::from_raw);
    if owner.is_none() && group.is_none() {
        return Ok((found, Ok(())));
    }
    let answer = target.set_owner(owner, group);
    if answer.is_err() && owner.is_some() && group.is_some() {
        // A server that does not take us for root may still allow the group.
        let _ = target.set_owner(None, group);
    }
    Ok((target.stat()?, answer))
}

/// Other users than root are not expected to get owners back, nor a group that makes no difference.
fn owner_and_mode_differences(found: &Stat, metadata: &Metadata) -> Flaws {
    let mut flaws = Flaws::new();
    let Metadata { uid, gid, mode, .. } = *metadata;
    if found.st_uid != uid && geteuid().is_root() {
        flaws.push(format!("its owner is {}, not {uid}", found.st_uid));
    }
    if found.st_gid != gid && (acl::group_matters(metadata) || geteuid().is_root()) {
        flaws.push(format!("its group is {}, not {gid}", found.st_gid));
    }
    let found_mode = found.st_mode & 0o7777;
    if found_mode != mode && kind_of(found) != FileType::Symlink {
        flaws.push(format!("its mode is {found_mode:04o}, not {mode:04o}"));
    }
    flaws
}

fn time_difference(target: Target, found: &Stat, metadata: &Metadata) -> Option<String> {
    if !has_time(found, metadata.mtime) {
        return Some("it has another modification time".into());
    }
    file_system::forgets_time(target, found, metadata.mtime)
        .then(|| "its modification time is beyond what this file system keeps".into())
}

/// The entry's attributes that `metadata` lacks, apart from those that the system itself gives to
/// files, such as security labels.
fn surplus_xattrs(target: Target, metadata: &Metadata) -> Result<Vec<Vec<u8>>, Errno> {
    let mut names = target.xattr_names()?;
    names.retain(|name| {
        let is_ours = name.starts_with(b"user.")
            || [acl::ACCESS, acl::DEFAULT, CAPABILITIES].contains(&&name[..]);
        is_ours && !metadata.xattrs.iter().any(|(stored, _)| stored == name)
    });
    Ok(names)
}

fn has_surplus(name: &[u8]) -> String {
    format!("it has an extra {}", describe(name))
}

fn describe(name: &[u8]) -> String {
    match name {
        acl::ACCESS => "ACL".into(),
        acl::DEFAULT => "default ACL".into(),
        _ => format!("extended attribute {:?}", String::from_utf8_lossy(name)),
    }
}

fn unreadable(error: Errno) -> Flaws {
    vec![format!("its metadata cannot be read: {error}")]
}
