//! Reads extended attributes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{fgetxattr, flistxattr, lgetxattr, llistxattr};
use rustix::io::Errno;

use crate::tree::cursor::path_through;
use crate::tree::metadata::{MAX_XATTR_BYTES, Xattrs, read_xattr_bytes, xattr_bytes};

pub(super) fn of_open(file: impl AsFd) -> io::Result<Xattrs> {
    read(
        |names| flistxattr(&file, names),
        |name, value| fgetxattr(&file, name, value),
    )
}

/// For what must not be opened: links, pipes, sockets and devices.
pub(super) fn of_name(parent: BorrowedFd, name: &[u8]) -> io::Result<Xattrs> {
    let path = path_through(parent, name);
    read(
        |names| llistxattr(&path, names),
        |name, value| lgetxattr(&path, name, value),
    )
}

fn read(
    list: impl Fn(&mut [u8]) -> Result<usize, Errno>,
    get: impl Fn(&[u8], &mut [u8]) -> Result<usize, Errno>,
) -> io::Result<Xattrs> {
    let names = match read_xattr_bytes(list) {
        // `NOENT`: the entry is gone, or there is no /proc to reach it through.
        Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOENT) => return Ok(Xattrs::new()),
        names => names?,
    };
    let mut xattrs = Xattrs::new();
    let mut held = 0;
    for name in names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
    {
        let value = match read_xattr_bytes(|value| get(name, value)) {
            Err(Errno::NODATA | Errno::NOTSUP) => continue,
            value => value?,
        };
        held += xattr_bytes(name, &value);
        if held > MAX_XATTR_BYTES {
            return Err(io::Error::other("they hold more than 1 MiB"));
        }
        xattrs.push((name.to_vec(), value));
    }
    xattrs.sort();
    xattrs.dedup_by(|a, b| a.0 == b.0);
    Ok(xattrs)
}
