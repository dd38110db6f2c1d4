//! Finds the first name of a hard-linked file again.
//!
//! The table is a temporary directory in the destination, with one more link to each such file.
//! It takes no memory, and works however deep or closed the first name's directory is.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use data_encoding::HEXLOWER;
use rustix::fs::{AtFlags, Mode, Stat, linkat, mkdirat, statat};

use super::partial::{self, Naming};
use crate::tree::cursor::open_directory;
use crate::tree::entry::Entry;

/// Names one file in the table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key([u8; 16]);

impl Key {
    pub fn of(entry: &Entry) -> Option<Self> {
        entry.file_key().map(Self)
    }

    fn name(&self) -> String {
        HEXLOWER.encode(&self.0)
    }
}

pub(super) struct Links {
    pub top: Arc<OwnedFd>,
    /// Links cannot cross to another device; names there are restored as copies.
    pub device: u64,
    name: Vec<u8>,
    table: OnceLock<Option<OwnedFd>>,
}

impl Links {
    /// Starts with an empty table: what a killed restore left in one may be unfinished.
    pub fn new(top: Arc<OwnedFd>, device: u64, naming: &Naming) -> Self {
        let links = Self {
            top,
            device,
            name: naming.temporary(b"/"),
            table: OnceLock::new(),
        };
        links.clear();
        links
    }

    /// The file that has been noted for `key`.
    pub fn find(&self, key: Key) -> Option<Stat> {
        let table = self.table.get()?.as_ref()?;
        statat(table, key.name(), AtFlags::SYMLINK_NOFOLLOW).ok()
    }

    /// Notes `name` as the file for `key`. Fails where the file system has no hard links.
    pub fn insert(&self, key: Key, parent: &OwnedFd, name: &[u8]) -> io::Result<()> {
        let table = self.table()?;
        Ok(linkat(parent, name, table, key.name(), AtFlags::empty())?)
    }

    pub fn link(&self, key: Key, parent: &OwnedFd, name: &[u8]) -> io::Result<()> {
        Ok(linkat(
            self.table()?,
            key.name(),
            parent,
            name,
            AtFlags::empty(),
        )?)
    }

    /// Removes the table. What cannot be removed is only litter.
    pub fn clear(&self) {
        partial::remove_leftover(&self.top, &self.name);
    }

    fn table(&self) -> io::Result<&OwnedFd> {
        let make = || {
            mkdirat(&self.top, &self.name[..], Mode::RWXU).ok()?;
            open_directory(&self.top, &self.name).ok()
        };
        self.table
            .get_or_init(make)
            .as_ref()
            .ok_or_else(|| io::ErrorKind::Unsupported.into())
    }
}
