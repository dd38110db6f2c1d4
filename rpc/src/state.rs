//! Small files in a home that each hold one encoded value: a version, a checksum, the value.

use std::path::{Path, PathBuf};

use dhtfs_certs::file::{self, FileError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::wire::codec;

const VERSION: u8 = 1;

/// Replaces the file at `path`, durably.
pub fn save_state<T: Serialize + ?Sized>(path: &Path, value: &T) -> Result<(), StateError> {
    Ok(file::write(path, &wrap(&codec::encode(value)))?)
}

/// [`save_state`] under a later `version`, which [`load_state`] refuses by its number.
pub fn save_state_as<T: Serialize>(path: &Path, version: u8, value: &T) -> Result<(), StateError> {
    Ok(file::write(path, &wrap_as(version, &codec::encode(value)))?)
}

pub(crate) fn wrap(encoded: &[u8]) -> Vec<u8> {
    wrap_as(VERSION, encoded)
}

fn wrap_as(version: u8, encoded: &[u8]) -> Vec<u8> {
    [&[version][..], &checksum(version, encoded), encoded].concat()
}

/// It covers the version, so that rot in that byte is not taken for a newer format.
fn checksum(version: u8, encoded: &[u8]) -> [u8; 32] {
    Sha256::new_with_prefix([version])
        .chain_update(encoded)
        .finalize()
        .into()
}

/// The value in the file at `path`, or `None` if there is no such file.
pub fn load_state<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StateError> {
    let bytes = file::read(path)?;
    bytes.map(|bytes| parse(path, &bytes)).transpose()
}

/// [`load_state`] for what [`save_state_as`] wrote.
pub fn load_state_as<T: DeserializeOwned>(
    path: &Path,
    version: u8,
) -> Result<Option<T>, StateError> {
    let bytes: Option<Vec<u8>> = file::read(path)?;
    bytes
        .map(|bytes| parse_as(path, version, &bytes))
        .transpose()
}

pub(crate) fn parse<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, StateError> {
    parse_as(path, VERSION, bytes)
}

fn parse_as<T: DeserializeOwned>(path: &Path, known: u8, bytes: &[u8]) -> Result<T, StateError> {
    let damaged = || StateError::Damaged(path.to_owned());
    let (&[version, ref stated @ ..], encoded) =
        bytes.split_first_chunk::<33>().ok_or_else(damaged)?;
    if *stated != checksum(version, encoded) {
        return Err(damaged());
    }
    if version != known {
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
    #[error("{0:?} is damaged{advice}", advice = remedy(.0))]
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

/// What to do about damage to the files that a home cannot do without.
fn remedy(path: &Path) -> &'static str {
    match path.file_name().and_then(|name| name.to_str()) {
        Some("peers") => {
            "; to find the ring again, run `dhtfs join TICKET` with any ticket of the ring, even a \
             spent one, or `dhtfs key import FILE --peer ADDR`"
        }
        Some("owner") => "; move it away, then run `dhtfs key import FILE` with your recovery kit",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rot_in_any_byte_is_damage_and_a_newer_version_is_named() {
        let path = Path::new("peers");
        let bytes = wrap(&[7]);
        assert_eq!(parse::<u8>(path, &bytes).unwrap(), 7);
        for at in 0..bytes.len() {
            let mut rotten = bytes.clone();
            rotten[at] ^= 2;
            assert!(matches!(
                parse::<u8>(path, &rotten),
                Err(StateError::Damaged(_))
            ));
        }
        let newer = [&[2][..], &checksum(2, &[7]), &[7]].concat();
        let error = parse::<u8>(path, &newer).unwrap_err();
        assert!(error.to_string().contains("format version 2"), "{error}");
    }
}
