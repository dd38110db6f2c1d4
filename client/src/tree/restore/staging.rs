//! Staged directories: small new ones that are filled under a temporary name.
//!
//! Their files are made under their own names, so one rename of the directory does for all. Renaming
//! each would be over a tenth of the work of restoring small files.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, Dir};
use rustix::process::geteuid;

use super::partial::Naming;
use super::{commit, directory, file_system};
use crate::content::Totals;
use crate::tree::cursor::open_directory;

/// The committer remembers the files of a staged directory, and none can be used until all are there.
const MAX_FILES: usize = 4096;
const MAX_BYTES: u64 = 16 << 20;

/// Whether to stage a directory that holds `totals`. It must have no directories, so that
/// [`remove_leftover`](super::partial::remove_leftover) can remove it.
pub(super) fn suits(totals: Totals) -> bool {
    totals.entries == totals.files
        && (2..=MAX_FILES as u64).contains(&totals.files)
        && totals.data <= MAX_BYTES
}

/// Turns the directory that an interrupted restore has staged as `temporary` into an ordinary
/// unfinished one called `name`. Its files may be torn, so they get temporary names first.
pub(super) fn unstage(
    parent: &OwnedFd,
    temporary: &[u8],
    name: &[u8],
    naming: &Naming,
) -> io::Result<()> {
    let staged: OwnedFd = open_directory(parent, temporary)?;
    let files: Vec<Vec<u8>> = list(&staged)?;
    if files.len() > MAX_FILES || fs::fstat(&staged)?.st_uid != geteuid().as_raw() {
        return Err(io::Error::other("no restore of this user has made it"));
    }
    // Even what looks temporary is renamed, since a stored file may have such a name.
    for file in &files {
        fs::renameat(&staged, &file[..], &staged, naming.temporary(file))?;
    }
    if !files.is_empty() {
        file_system::sync(&staged)?;
    }
    directory::prepare_new(&staged);
    Ok(commit::rename(parent, temporary, name, false)?)
}

/// Takes its `name` from a file that is not whole. With `keep` it gets a temporary one.
pub(super) fn withdraw(
    staged: &OwnedFd,
    name: &[u8],
    keep: bool,
    naming: &Naming,
) -> io::Result<()> {
    if !(keep && fs::renameat(staged, name, staged, naming.temporary(name)).is_ok()) {
        fs::unlinkat(staged, name, AtFlags::empty())?;
    }
    Ok(())
}

/// The names in a directory that is or was staged. It stops after one too many.
pub(super) fn list(staged: &OwnedFd) -> io::Result<Vec<Vec<u8>>> {
    let names = Dir::read_from(staged)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    let is_link = |name: &io::Result<Vec<u8>>| matches!(name.as_deref(), Ok(b"." | b".."));
    names
        .filter(|name| !is_link(name))
        .take(MAX_FILES + 1)
        .collect()
}
