//! The issuer's record of its tickets: a file each, named by the hash of the secret.
//!
//! A ticket that is spent or expired must stay so when the clock goes back or the home is restored.
//! So an expiry is written down once it is seen, and each file has a [`Stamp`] beside it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::file::{self, FileError};
use crate::keyring::check_version;
use crate::{Authority, KeyringError, PublicKey, Role, TicketSecret, checksum, loan, random};

const VERSION: u8 = 1;
const LOCK: &str = "lock";
/// The file with the number of the last admission that this home knows of.
const ADMISSIONS: &str = "admissions";
/// The extension of the file, beside a ticket's, with the authority's key sealed under its secret.
const LOAN: &str = "loan";
/// How far the clock may be behind the time of issue, as after a small correction.
const CLOCK_SLACK_MS: u64 = 2000;

/// The tickets that a home has issued.
#[derive(Clone, Debug)]
pub struct Invitations {
    directory: PathBuf,
}

impl Invitations {
    pub(crate) fn new(directory: PathBuf) -> Self {
        Self { directory }
    }

    /// Where the tickets' files are. It does not exist before the first.
    pub fn directory(&self) -> &Path {
        &self.directory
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
        let _lock = self.lock()?;
        self.write(&self.path(&secret), &invitation, milliseconds(now))?;
        Ok(secret)
    }

    /// Spends one use on `key`, durably. A key that was admitted before spends none.
    pub fn redeem(
        &self,
        secret: &TicketSecret,
        key: PublicKey,
        now: SystemTime,
    ) -> Result<Result<Role, Rejection>, KeyringError> {
        let _lock = self.lock()?;
        let path = self.path(secret);
        let mut invitation = match Invitation::read(&path) {
            Ok(Some(invitation)) => invitation,
            Ok(None) => return Ok(Err(Rejection::Unknown)),
            Err(KeyringError::DamagedTicket(_)) => return Ok(Err(Rejection::Expired)),
            Err(error) => return Err(error),
        };
        let now = milliseconds(now);
        if now >= invitation.expires {
            // The ticket is refused even if the expiry cannot be written down.
            let _ = invitation.close(&path);
            return Ok(Err(Rejection::Expired));
        }
        // A clock that is behind the time of issue cannot tell whether the ticket has expired.
        let is_past = |issued: &u64| *issued <= now.saturating_add(CLOCK_SLACK_MS);
        let Some(issued) = self.issued(&path)?.filter(is_past) else {
            return Ok(Err(Rejection::Expired));
        };
        if !invitation.admitted.contains(&key) {
            if invitation.admitted.len() >= invitation.uses as usize {
                return Ok(Err(Rejection::Spent));
            }
            invitation.admitted.push(key);
            self.write(&path, &invitation, issued)?;
        }
        Ok(Ok(invitation.role))
    }

    /// The role that the ticket with this hash offers, and the keys that have used it. It is rejected
    /// if it could admit no new key.
    pub fn inspect(
        &self,
        hash: &[u8; 32],
        now: SystemTime,
    ) -> Result<Result<(Role, Vec<PublicKey>), Rejection>, KeyringError> {
        Ok(
            match Invitation::read(&self.directory.join(HEXLOWER.encode(hash)))? {
                None => Err(Rejection::Unknown),
                Some(it) if milliseconds(now) >= it.expires => Err(Rejection::Expired),
                Some(it) if it.admitted.len() >= it.uses as usize => Err(Rejection::Spent),
                Some(it) => Ok((it.role, it.admitted)),
            },
        )
    }

    /// Lends `authority` to whoever admits the holder of `secret`, in a home that does not keep it.
    pub fn lend(&self, secret: &TicketSecret, authority: &Authority) -> Result<(), KeyringError> {
        let sealed: Vec<u8> = loan::seal(authority, secret)?;
        Ok(file::write(
            &self.path(secret).with_extension(LOAN),
            &sealed,
        )?)
    }

    /// The authority that was [lent](Self::lend) for `secret`.
    pub fn borrow(&self, secret: &TicketSecret) -> Result<Option<Authority>, KeyringError> {
        let sealed: Option<Vec<u8>> = file::read(&self.path(secret).with_extension(LOAN))?;
        Ok(sealed.and_then(|sealed| loan::open(&sealed, secret)))
    }

    /// Ends the loans of the tickets that can admit nobody new at `now`.
    pub fn recall_spent_loans(&self, now: SystemTime) -> Result<(), KeyringError> {
        let is_open =
            |it: Invitation| milliseconds(now) < it.expires && it.admitted.len() < it.uses as usize;
        self.recall_loans(|path| !Invitation::read(path).ok().flatten().is_some_and(is_open))
    }

    pub(crate) fn recall_loans(&self, is_over: impl Fn(&Path) -> bool) -> Result<(), KeyringError> {
        for path in self.paths()? {
            let loan: PathBuf = path.with_extension(LOAN);
            if loan.exists() && is_over(&path) {
                file::remove(&loan)?;
            }
        }
        Ok(())
    }

    /// The keys of everyone who has used a ticket.
    pub fn admitted(&self) -> Result<Vec<PublicKey>, KeyringError> {
        let mut admitted = Vec::new();
        for path in self.paths()? {
            if let Some(invitation) = Invitation::read(&path)? {
                admitted.extend(invitation.admitted);
            }
        }
        Ok(admitted)
    }

    /// Closes for good each ticket for which `is_over` holds, and says how many those were. It is
    /// given the ticket's file and the time that the ticket has left at `now`.
    pub fn close_where(
        &self,
        now: SystemTime,
        mut is_over: impl FnMut(&Path, Duration) -> bool,
    ) -> Result<usize, KeyringError> {
        let mut closed = 0;
        for path in self.paths()? {
            let open = Invitation::read(&path).ok().flatten();
            let Some(open) = open.filter(|it| it.expires != Invitation::CLOSED) else {
                continue;
            };
            let left = open.expires.saturating_sub(milliseconds(now));
            if is_over(&path, Duration::from_millis(left)) {
                let _lock = self.lock()?;
                // It is read again, since it may have admitted someone meanwhile.
                if let Some(invitation) = Invitation::read(&path)? {
                    invitation.close(&path)?;
                    closed += 1;
                }
            }
        }
        Ok(closed)
    }

    /// The number that was last given to [`set_admissions`](Self::set_admissions), or else zero.
    pub fn admissions(&self) -> Result<u64, KeyringError> {
        let bytes = file::read(&self.directory.join(ADMISSIONS))?.unwrap_or_default();
        let content = checksum::strip(&bytes).and_then(|it| it.strip_prefix(&[VERSION]));
        Ok(content
            .and_then(|mut content| content.try_get_u64_le().ok())
            .unwrap_or(0))
    }

    /// Records that the tickets here reflect every admission up to number `count`.
    pub fn set_admissions(&self, count: u64) -> Result<(), KeyringError> {
        let bytes = checksum::append([&[VERSION][..], &count.to_le_bytes()].concat());
        Ok(file::write(&self.directory.join(ADMISSIONS), &bytes)?)
    }

    /// A crash between the two writes leaves a stamp that does not fit, and so a void ticket.
    fn write(&self, path: &Path, invitation: &Invitation, issued: u64) -> Result<(), FileError> {
        file::write(path, &invitation.encode())?;
        file::write(&Stamp::path(path), &self.stamp(path, issued)?.encode())
    }

    fn stamp(&self, path: &Path, issued: u64) -> Result<Stamp, FileError> {
        Ok(Stamp {
            issued,
            file: file::identity(path)?,
            directory: file::identity(&self.directory)?,
        })
    }

    /// When the ticket in `path` was issued, or `None` if this is a copy of its file.
    fn issued(&self, path: &Path) -> Result<Option<u64>, FileError> {
        let Some(bytes) = file::read(&Stamp::path(path))? else {
            // Earlier releases wrote no stamp.
            let modified = path.metadata().and_then(|file| file.modified());
            let modified = modified.map_err(FileError::of("read", path))?;
            return Ok(Some(milliseconds(modified)));
        };
        let Some(stamp) = Stamp::decode(&bytes) else {
            return Ok(None);
        };
        Ok((stamp == self.stamp(path, stamp.issued)?).then_some(stamp.issued))
    }

    fn lock(&self) -> Result<fs::File, FileError> {
        file::lock(&self.directory.join(LOCK))
    }

    fn paths(&self) -> Result<Vec<PathBuf>, FileError> {
        let entries = match fs::read_dir(&self.directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            listed => listed.map_err(FileError::of("list", &self.directory))?,
        };
        let mut paths = Vec::new();
        for entry in entries {
            let entry = entry.map_err(FileError::of("list", &self.directory))?;
            let name = entry.file_name();
            if HEXLOWER.decode(name.as_encoded_bytes()).is_ok() {
                paths.push(entry.path());
            }
        }
        Ok(paths)
    }

    fn path(&self, secret: &TicketSecret) -> PathBuf {
        self.directory.join(HEXLOWER.encode(&secret.hash()))
    }
}

/// When a ticket was issued, and the identity of the file in which its uses are counted.
///
/// Each use replaces that file. So an older state does not fit its stamp even if it is written
/// over the present files, and one that is kept by hard links lies in another directory.
#[derive(PartialEq, Eq)]
struct Stamp {
    issued: u64,
    file: [u8; 32],
    directory: [u8; 32],
}

impl Stamp {
    fn path(ticket: &Path) -> PathBuf {
        ticket.with_extension("stamp")
    }

    fn encode(&self) -> Vec<u8> {
        let issued = self.issued.to_le_bytes();
        checksum::append([&[VERSION][..], &issued, &self.file, &self.directory].concat())
    }

    /// Further fields may follow.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = checksum::strip(bytes)?.strip_prefix(&[VERSION])?;
        let issued = bytes.try_get_u64_le().ok()?;
        let (file, bytes) = bytes.split_first_chunk()?;
        Some(Self {
            issued,
            file: *file,
            directory: *bytes.first_chunk()?,
        })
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
    /// The expiry of a ticket that no clock brings back.
    const CLOSED: u64 = 0;

    fn read(path: &Path) -> Result<Option<Self>, KeyringError> {
        let Some(bytes) = file::read(path)? else {
            return Ok(None);
        };
        check_version(path, &bytes, VERSION)?;
        let damaged = || KeyringError::DamagedTicket(path.to_owned());
        Self::decode(&bytes).map(Some).ok_or_else(damaged)
    }

    fn close(mut self, path: &Path) -> Result<(), FileError> {
        if self.expires == Self::CLOSED {
            return Ok(());
        }
        self.expires = Self::CLOSED;
        file::write(path, &self.encode())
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
    /// Its time is over, or its issuer can no longer tell whether it is good.
    #[error(
        "the ticket has expired, or is void because its issuer was restored or its clock went back"
    )]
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
        let now = SystemTime::now();
        let hour = Duration::from_secs(3600);
        let secret = tickets.issue(Role::Client, 2, now, hour).unwrap();
        let redeem = |secret, key, at| tickets.redeem(&secret, PublicKey([key; 32]), at).unwrap();

        assert_eq!(redeem(secret, 1, now), Ok(Role::Client));
        assert_eq!(redeem(secret, 2, now), Ok(Role::Client));
        assert_eq!(redeem(secret, 3, now), Err(Rejection::Spent));
        assert_eq!(redeem(secret, 1, now), Ok(Role::Client), "a repeat is free");
        let forged = TicketSecret([0; 16]);
        assert_eq!(redeem(forged, 1, now), Err(Rejection::Unknown));
        assert_eq!(redeem(secret, 1, now + hour), Err(Rejection::Expired));
        assert_eq!(redeem(secret, 1, now), Err(Rejection::Expired), "for good");
        assert_eq!(tickets.admitted().unwrap().len(), 2);
    }

    #[test]
    fn a_clock_that_is_behind_admits_nobody_until_it_is_corrected() {
        let directory = tempfile::tempdir().unwrap();
        let tickets = Invitations::new(directory.path().into());
        let now = SystemTime::now();
        let hour = Duration::from_secs(3600);
        let secret = tickets.issue(Role::Node, 9, now, hour).unwrap();
        let redeem = |at| tickets.redeem(&secret, PublicKey([1; 32]), at).unwrap();
        for is_stamped in [true, false] {
            if !is_stamped {
                fs::remove_file(Stamp::path(&tickets.path(&secret))).unwrap();
            }
            assert_eq!(redeem(SystemTime::UNIX_EPOCH), Err(Rejection::Expired));
            assert_eq!(redeem(now - hour), Err(Rejection::Expired));
            assert_eq!(redeem(now + hour / 2), Ok(Role::Node));
        }
    }
}
