//! The issuer's account of its tickets: a file each, named by the hash of the secret.

use std::fs;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::file::{self, FileError};
use crate::keyring::check_version;
use crate::{KeyringError, PublicKey, Role, TicketSecret, checksum, random};

const VERSION: u8 = 1;
const LOCK: &str = "lock";

/// The tickets that a home has issued.
#[derive(Clone, Debug)]
pub struct Invitations {
    directory: PathBuf,
}

impl Invitations {
    pub(crate) fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    /// Records a new ticket that admits `uses` members until `lifetime` after `now`.
    pub fn issue(
        &self,
        role: Role,
        uses: u32,
        now: SystemTime,
        lifetime: Duration,
    ) -> Result<TicketSecret, KeyringError> {
        let secret = TicketSecret(random()?);
        let lifetime = u64::try_from(lifetime.as_millis()).unwrap_or(u64::MAX);
        let invitation = Invitation {
            role,
            uses,
            expires: milliseconds(now).saturating_add(lifetime),
            admitted: Vec::new(),
        };
        file::write(&self.path(&secret), &invitation.encode())?;
        Ok(secret)
    }

    /// Spends one use on `key`, durably. A key that was admitted before spends none.
    pub fn redeem(
        &self,
        secret: &TicketSecret,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<Result<Role, Rejection>, KeyringError> {
        let _lock = file::lock(&self.directory.join(LOCK))?;
        let path = self.path(secret);
        let Some(mut invitation) = Invitation::read(path.clone())? else {
            return Ok(Err(Rejection::Unknown));
        };
        if milliseconds(now) >= invitation.expires {
            return Ok(Err(Rejection::Expired));
        }
        if !invitation.admitted.contains(&key) {
            if invitation.admitted.len() >= invitation.uses as usize {
                return Ok(Err(Rejection::Spent));
            }
            invitation.admitted.push(key);
            file::write(&path, &invitation.encode())?;
        }
        Ok(Ok(invitation.role))
    }

    /// The keys of everyone who has used a ticket.
    pub fn admitted(&self) -> Result<Vec<PublicKey>, KeyringError> {
        let entries = match fs::read_dir(&self.directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            listed => listed.map_err(FileError::of("list", &self.directory))?,
        };
        let mut admitted = Vec::new();
        for entry in entries {
            let entry = entry.map_err(FileError::of("list", &self.directory))?;
            if HEXLOWER
                .decode(entry.file_name().as_encoded_bytes())
                .is_ok()
                && let Some(invitation) = Invitation::read(entry.path())?
            {
                admitted.extend(invitation.admitted);
            }
        }
        Ok(admitted)
    }

    fn path(&self, secret: &TicketSecret) -> PathBuf {
        self.directory
            .join(HEXLOWER.encode(&Sha256::digest(secret.0)))
    }
}

fn milliseconds(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    since_epoch.unwrap_or_default().as_millis() as u64
}

pub(crate) struct Invitation {
    role: Role,
    uses: u32,
    expires: u64,
    admitted: Vec<PublicKey>,
}

impl Invitation {
    fn read(path: PathBuf) -> Result<Option<Self>, KeyringError> {
        let Some(bytes) = file::read(&path)? else {
            return Ok(None);
        };
        check_version(&path, &bytes, VERSION)?;
        Self::decode(&bytes)
            .map(Some)
            .ok_or(KeyringError::Damaged(path))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION, self.role.code()];
        bytes.put_u32_le(self.uses);
        bytes.put_u64_le(self.expires);
        bytes.extend(self.admitted.iter().flat_map(|key| key.0));
        checksum::append(bytes)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = checksum::strip(bytes)?.strip_prefix(&[VERSION])?;
        let role = Role::from_code(bytes.try_get_u8().ok()?)?;
        let uses = bytes.try_get_u32_le().ok()?;
        let expires = bytes.try_get_u64_le().ok()?;
        let (keys, rest) = bytes.as_chunks();
        rest.is_empty().then(|| Self {
            role,
            uses,
            expires,
            admitted: keys.iter().copied().map(PublicKey).collect(),
        })
    }
}

/// Why a ticket does not admit its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Rejection {
    /// This node did not issue it.
    #[error("the ticket was not issued by this node")]
    Unknown,
    /// Its time is over.
    #[error("the ticket has expired")]
    Expired,
    /// All its uses are taken.
    #[error("the ticket is spent")]
    Spent,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_admits_so_many_keys_for_so_long() {
        let directory = tempfile::tempdir().unwrap();
        let tickets = Invitations::new(directory.path().join("tickets"));
        let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
        let secret = tickets.issue(Role::Client, 2, now, hour).unwrap();
        let redeem = |secret, key, at| tickets.redeem(&secret, PublicKey([key; 32]), at).unwrap();

        assert_eq!(redeem(secret, 1, now + hour), Err(Rejection::Expired));
        assert_eq!(redeem(secret, 1, now), Ok(Role::Client));
        assert_eq!(redeem(secret, 2, now), Ok(Role::Client));
        assert_eq!(redeem(secret, 3, now), Err(Rejection::Spent));
        assert_eq!(redeem(secret, 1, now), Ok(Role::Client), "a repeat is free");
        let forged = TicketSecret([0; 16]);
        assert_eq!(redeem(forged, 1, now), Err(Rejection::Unknown));
        assert_eq!(tickets.admitted().unwrap().len(), 2);
    }
}
