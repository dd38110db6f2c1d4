//! What is kept about an entry besides its name and content.

use rustix::fs::Stat;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::content::layout::{Flaw, Input, put_bytes, put_number};

/// The most that one entry's extended attributes may hold, as [`xattr_bytes`] counts.
pub(super) const MAX_XATTR_BYTES: usize = 1 << 20;
/// Linux allows no longer value of an extended attribute, and no longer list of names.
const KERNEL_XATTR_BYTES: usize = 64 << 10;
const MODE_BITS: u32 = 0o7777;

/// Names and values of extended attributes.
pub(super) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// Permissions, owner, time and extended attributes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Metadata {
    /// The permission, set-id and sticky bits.
    pub mode: u32,
    /// The owning user.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// The last modification.
    pub mtime: Timestamp,
    /// Names and values, sorted by name. Access control lists are among them.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// A time as file systems keep it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    /// Since the start of 1970, UTC; negative before.
    pub seconds: i64,
    /// Added to the seconds; under a billion.
    pub nanos: u32,
}

#[allow(
    clippy::unnecessary_cast,
    reason = "the field types of `Stat` differ between platforms"
)]
impl Timestamp {
    pub(super) fn modified(stat: &Stat) -> Self {
        Self {
            seconds: stat.st_mtime as i64,
            nanos: stat.st_mtime_nsec as u32,
        }
    }

    pub(super) fn changed(stat: &Stat) -> Self {
        Self {
            seconds: stat.st_ctime as i64,
            nanos: stat.st_ctime_nsec as u32,
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        put_number(out, ((self.seconds << 1) ^ (self.seconds >> 63)) as u64);
        put_number(out, self.nanos);
    }

    pub(super) fn read(input: &mut Input) -> Result<Self, Flaw> {
        let zigzag: u64 = input.number()?;
        let seconds = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
        match input.number()? {
            nanos @ ..1_000_000_000 => Ok(Self { seconds, nanos }),
            _ => Err("a time has too many nanoseconds"),
        }
    }
}

impl Metadata {
    pub(super) fn of(stat: &Stat, xattrs: Xattrs) -> Self {
        let mode = stat.st_mode & MODE_BITS;
        let mtime = Timestamp::modified(stat);
        Self {
            mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            mtime,
            xattrs,
        }
    }

    /// The memory it holds outside itself.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.xattrs
            .iter()
            .map(|(name, value)| xattr_bytes(name, value))
            .sum()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        put_number(out, self.mode);
        put_number(out, self.uid);
        put_number(out, self.gid);
        self.mtime.write(out);
        put_number(out, self.xattrs.len() as u64);
        for (name, value) in &self.xattrs {
            put_bytes(out, name);
            put_bytes(out, value);
        }
    }

    pub(super) fn read(input: &mut Input) -> Result<Self, Flaw> {
        let mode = input.number()?;
        let uid = input.number()?;
        let gid = input.number()?;
        if mode > MODE_BITS {
            return Err("a mode has unknown bits");
        }
        let mtime = Timestamp::read(input)?;
        let mut xattrs = Xattrs::new();
        let mut held = 0;
        for _ in 0..input.number::<u32>()? {
            let name = input.bytes()?;
            let value = input.bytes()?;
            held += xattr_bytes(name, value);
            if held > MAX_XATTR_BYTES {
                return Err("an entry's extended attributes are too large");
            }
            if name <= xattrs.last().map_or(&[][..], |(previous, _)| previous) {
                return Err("extended attributes are out of order");
            }
            xattrs.push((name.to_vec(), value.to_vec()));
        }
        Ok(Self {
            mode,
            uid,
            gid,
            mtime,
            xattrs,
        })
    }
}

/// An attribute's bytes, and an allowance for keeping them.
pub(super) fn xattr_bytes(name: &[u8], value: &[u8]) -> usize {
    name.len() + value.len() + 64
}

/// What `call`, a `getxattr` or `listxattr`, puts into its buffer. A small buffer is tried first, and
/// is nearly always enough.
pub(super) fn read_xattr_bytes(
    call: impl Fn(&mut [u8]) -> Result<usize, Errno>,
) -> Result<Vec<u8>, Errno> {
    let into = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    match into(&mut [0; 256]) {
        Err(Errno::RANGE) => into(&mut vec![0; KERNEL_XATTR_BYTES]),
        result => result,
    }
}
