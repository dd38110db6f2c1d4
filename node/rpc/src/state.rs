//! Small files in a home that each hold one encoded value: a version, a checksum, the value.

use std::path::{Path, PathBuf};

use dhtfs_certs::file::{self, FileError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::codec;

const VERSION: u8 = 1;

/// Replaces the file at `path`, durably.
pub fn save_state<T: Serialize + ?Sized>(path: &Path, value: &T) -> Result<(), StateError> {
    Ok(file::write(path, &wrap(&codec::encode(value)))?)
}

pub(crate) fn wrap(encoded: &[u8]) -> Vec<u8> {
    [&[VERSION][..], &Sha256::digest(encoded), encoded].concat()
}

/// The value in the file at `path`, or `None` if there is no such file.
pub fn load_state<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StateError> {
    let bytes = file::read(path)?;
    bytes.map(|bytes| parse(path, &bytes)).transpose()
}

pub(crate) fn parse<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, StateError> {
    let damaged = || StateError::Damaged(path.to_owned());
    let (&[version, ref checksum @ ..], encoded) =
        bytes.split_first_chunk::<33>().ok_or_else(damaged)?;
    if checksum[..] != Sha256::digest(encoded)[..] {
        return Err(damaged());
    }
    if version != VERSION {
        let path = path.to_owned();
        return Err(StateError::Version { path, version });
    }
    codec::decode(encoded).map_err(|_| damaged())
}

/// A state file could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StateError {
    /// The system refused.
    #[error(transparent)]
    File(#[from] FileError),
    /// The file fails its checksum.
    #[error("{0:?} is damaged")]
    Damaged(PathBuf),
    /// The file is in a format that this release does not know.
    #[error("{path:?} has format version {version}, which needs a newer dhtfs")]
    Version {
        /// The file.
        path: PathBuf,
        /// Its version.
        version: u8,
    },
}
