//! What each kind of entry is on disk.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, FileType, Mode, Stat};

use crate::tree::entry::Content;
use crate::tree::metadata::Timestamp;

/// Makes a symbolic link, pipe, socket or device.
pub(super) fn make_special(parent: &OwnedFd, name: &[u8], content: &Content) -> io::Result<()> {
    let (kind, device) = node_type(content);
    Ok(match content {
        Content::Symlink(target) => fs::symlinkat(&target[..], parent, name),
        _ => fs::mknodat(parent, name, kind, Mode::RUSR | Mode::WUSR, device),
    }?)
}

pub(super) fn kind_of(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// The kind and device number that `content` has on disk.
fn node_type(content: &Content) -> (FileType, u64) {
    match *content {
        Content::File(_) => (FileType::RegularFile, 0),
        Content::Directory(_) => (FileType::Directory, 0),
        Content::Symlink(_) => (FileType::Symlink, 0),
        Content::Fifo => (FileType::Fifo, 0),
        Content::Socket => (FileType::Socket, 0),
        Content::CharDevice { major, minor } => {
            (FileType::CharacterDevice, fs::makedev(major, minor))
        }
        Content::BlockDevice { major, minor } => (FileType::BlockDevice, fs::makedev(major, minor)),
    }
}

/// Whether the existing entry has the kind of `content`, and its size, target or device number.
pub(super) fn has_shape(parent: &OwnedFd, name: &[u8], stat: &Stat, content: &Content) -> bool {
    let (kind, device) = node_type(content);
    kind == kind_of(stat)
        && match content {
            Content::File(file) => stat.st_size as u64 == file.size(),
            Content::Symlink(target) => {
                fs::readlinkat(parent, name, []).is_ok_and(|found| found.as_bytes() == target)
            }
            _ => stat.st_rdev == device,
        }
}

/// Whether the entry was last modified at `wanted`, as precisely as its file system can say.
pub(super) fn has_time(stat: &Stat, wanted: Timestamp) -> bool {
    is_kept_as(wanted, Timestamp::modified(stat))
}

/// Whether `found` is `wanted` as some file system keeps it. Many round times down.
fn is_kept_as(wanted: Timestamp, found: Timestamp) -> bool {
    const TICKS_IN_NANOS: [i128; 6] = [1, 100, 1000, 10_000_000, 1_000_000_000, 2_000_000_000];
    let nanos = |time: Timestamp| i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos);
    let wanted = nanos(wanted);
    let found = nanos(found);
    TICKS_IN_NANOS
        .iter()
        .any(|&tick| wanted - wanted.rem_euclid(tick) == found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_rounded_by_the_destination_is_the_same_time() {
        let time = |seconds, nanos| Timestamp { seconds, nanos };
        let same = |seconds, nanos| is_kept_as(time(11, 123_456_789), time(seconds, nanos));
        assert!(same(11, 123_456_789) && same(11, 123_456_700) && same(11, 0) && same(10, 0));
        assert!(!same(11, 123_456_788) && !same(12, 0) && !same(10, 123_456_789));
    }
}
