//! The files in a home's `keys/` directory that make it a member of a ring.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::file::{self, FileError};
use crate::{
    Authority, CertificateError, Credentials, CryptoError, Invitations, Role, SecretKey,
    UnreadableCredentials, checksum,
};

const KEY_VERSION: u8 = 1;
const CREDENTIALS: &str = "credentials";
const AUTHORITY: &str = "authority";
const APPLICANT: &str = "applicant";

/// A home's `keys/` directory.
#[derive(Clone, Debug)]
pub struct Keyring {
    directory: PathBuf,
}

impl Keyring {
    /// The keyring in `directory`, which need not exist yet.
    pub fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    /// Keeps other processes from changing the membership until the returned file is dropped.
    pub fn lock(&self) -> Result<File, KeyringError> {
        // Longer than a join takes, unless it waits for its reply to be accepted.
        const TIMEOUT: Duration = Duration::from_secs(30);
        let likely: &str =
            "another dhtfs is still joining this home to a ring; let it finish, or stop it";
        Ok(file::lock_within(
            &self.directory.join("membership.lock"),
            TIMEOUT,
            likely,
        )?)
    }

    /// This home's credentials, if it is in a ring.
    pub fn credentials(&self) -> Result<Option<Credentials>, KeyringError> {
        let path = self.directory.join(CREDENTIALS);
        file::read(&path)?
            .map(|bytes| Credentials::from_bytes(&bytes))
            .transpose()
            .map_err(|cause| KeyringError::Credentials { path, cause })
    }

    /// The authority of this home's ring, if this home keeps it.
    pub fn authority(&self) -> Result<Option<Authority>, KeyringError> {
        let ring = self.credentials()?.map(|credentials| credentials.ring());
        let key = read_key(&self.directory.join(AUTHORITY)).map_err(|error| match error {
            KeyringError::Damaged(path) => KeyringError::DamagedAuthority(path),
            other => other,
        })?;
        Ok(key
            .filter(|key| Some(key.public()) == ring)
            .map(Authority::new))
    }

    /// The tickets that this home has issued.
    pub fn invitations(&self) -> Invitations {
        Invitations::new(self.directory.join("tickets"))
    }

    /// Makes this home the first member of a new ring. Hold the [`lock`](Self::lock).
    pub fn found(&self, copies: u8) -> Result<Credentials, KeyringError> {
        self.keep(&Authority::new(SecretKey::generate()?), copies)
    }

    /// Makes this home the keeper of `authority`, under a new identity. Hold the
    /// [`lock`](Self::lock).
    pub fn keep(&self, authority: &Authority, copies: u8) -> Result<Credentials, KeyringError> {
        let credentials = Credentials::issue(authority, Role::Admin, copies)?;
        write_key(&self.directory.join(AUTHORITY), authority.key())?;
        self.save(&credentials)?;
        Ok(credentials)
    }

    /// Puts back the key of `authority`, which this home has lost. Hold the [`lock`](Self::lock).
    pub fn restore_authority(&self, authority: &Authority) -> Result<(), KeyringError> {
        Ok(write_key(&self.directory.join(AUTHORITY), authority.key())?)
    }

    /// Takes the authority's key from this home, with what tickets hold of it and what interrupted
    /// writes have left. Hold the [`lock`](Self::lock).
    pub fn erase_authority(&self) -> Result<(), KeyringError> {
        file::remove(&self.directory.join(AUTHORITY))?;
        self.invitations().recall_loans(|_| true)?;
        Ok(file::remove_unfinished(&self.directory)?)
    }

    /// The key with which to apply to a ring. It stays the same until credentials are saved,
    /// so that repeating an interrupted enrolment does not use the ticket twice.
    pub fn applicant_key(&self) -> Result<SecretKey, KeyringError> {
        let path = self.directory.join(APPLICANT);
        match read_key(&path) {
            Ok(Some(key)) => return Ok(key),
            Ok(None) | Err(KeyringError::Damaged(_)) => {}
            Err(error) => return Err(error),
        }
        let key = SecretKey::generate()?;
        write_key(&path, &key)?;
        Ok(key)
    }

    /// Replaces this home's credentials. Hold the [`lock`](Self::lock).
    pub fn save(&self, credentials: &Credentials) -> Result<(), KeyringError> {
        file::write(&self.directory.join(CREDENTIALS), &credentials.to_bytes())?;
        Ok(file::remove(&self.directory.join(APPLICANT))?)
    }
}

fn write_key(path: &Path, key: &SecretKey) -> Result<(), FileError> {
    file::write(
        path,
        &checksum::append([&[KEY_VERSION][..], key.seed()].concat()),
    )
}

fn read_key(path: &Path) -> Result<Option<SecretKey>, KeyringError> {
    let Some(bytes) = file::read(path)? else {
        return Ok(None);
    };
    check_version(path, &bytes, KEY_VERSION)?;
    let seed = checksum::strip(&bytes).and_then(|bytes| bytes.get(1..)?.try_into().ok());
    let seed = seed.ok_or_else(|| KeyringError::Damaged(path.to_owned()))?;
    Ok(Some(SecretKey::from_seed(seed)?))
}

/// Refuses a file that is intact and starts with another version than `known`.
pub(crate) fn check_version(path: &Path, bytes: &[u8], known: u8) -> Result<(), KeyringError> {
    match checksum::strip(bytes) {
        Some(&[found, ..]) if found != known => Err(KeyringError::Version(path.to_owned(), found)),
        _ => Ok(()),
    }
}

/// A keyring could not be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum KeyringError {
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// No key could be made.
    #[error(transparent)]
    Crypto(#[from] CryptoError),
    /// No certificate could be made.
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    /// The credentials cannot be used.
    #[error("cannot use {path:?}: {cause}{}", remedy(*cause))]
    Credentials {
        /// Their file.
        path: PathBuf,
        /// What is wrong with them.
        cause: UnreadableCredentials,
    },
    /// A file is in a format that this release does not know.
    #[error("{0:?} has format version {1}, which needs a newer dhtfs")]
    Version(PathBuf, u8),
    /// A file does not hold what it should.
    #[error("{0:?} is damaged")]
    Damaged(PathBuf),
    /// The file of the authority's key does not hold one.
    #[error("{0:?} is damaged; `dhtfs key import FILE` with the founder's recovery kit mends it")]
    DamagedAuthority(PathBuf),
    /// The account of a ticket cannot be read.
    #[error("{0:?} is damaged, so its ticket is void; delete the file")]
    DamagedTicket(PathBuf),
}

fn remedy(cause: UnreadableCredentials) -> &'static str {
    match cause {
        UnreadableCredentials::Version(_) => "",
        UnreadableCredentials::Damaged => {
            "; move the file away, then run `dhtfs key import FILE` or `dhtfs join TICKET`, or, \
             on a ring's only node with no kit, `dhtfs init`"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authoritys_key_comes_back_or_is_refused_by_name() {
        let directory = tempfile::tempdir().unwrap();
        let keyring = Keyring::new(directory.path().into());
        let path = directory.path().join(AUTHORITY);
        let ring = keyring.found(3).unwrap().ring();
        assert_eq!(keyring.authority().unwrap().unwrap().key().public(), ring);
        let mut rotten = std::fs::read(&path).unwrap();
        rotten[0] ^= 2;
        for (bytes, words) in [
            (rotten, "is damaged"),
            (checksum::append(vec![2]), "format version 2"),
        ] {
            std::fs::write(&path, bytes).unwrap();
            let error = keyring.authority().unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}
