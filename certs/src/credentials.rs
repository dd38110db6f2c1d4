//! What a home needs to talk to its ring, and the bytes in which it is kept.

use bytes::{Buf, BufMut};

use crate::{
    Admission, Applicant, Authority, CertificateError, CryptoError, MemberId, Peer, PublicKey,
    Role, SecretKey, checksum,
};

/// The most copies of each block that a ring can be set to keep.
pub const MAX_COPIES: u8 = 16;
const VERSION: u8 = 1;

/// A member's key and certificate, with the ring's identity and settings.
#[derive(Clone, Debug)]
pub struct Credentials {
    key: SecretKey,
    ring: PublicKey,
    role: Role,
    /// Its recovery certificate is empty in credentials that came from a recovery kit.
    admission: Admission,
}

impl Credentials {
    /// What the holder of `key` sends to be admitted.
    pub fn applicant(key: &SecretKey) -> Result<Applicant, CryptoError> {
        Ok(Applicant::new(key, recovery_key(key)?.public()))
    }

    /// Joins `key` with the answer that the authority of `ring` gave to its application.
    pub fn new(
        key: SecretKey,
        ring: PublicKey,
        admission: Admission,
    ) -> Result<Self, CertificateError> {
        match Peer::of(&admission.certificate) {
            Some(Peer { role, .. }) if (1..=MAX_COPIES).contains(&admission.copies) => Ok(Self {
                key,
                ring,
                role,
                admission,
            }),
            _ => Err(CertificateError::NotAMember),
        }
    }

    /// Credentials for a new key, straight from the authority.
    pub fn issue(authority: &Authority, role: Role, copies: u8) -> Result<Self, CertificateError> {
        let key = SecretKey::generate()?;
        let admission = authority.admit(&Self::applicant(&key)?, role, copies)?;
        Self::new(key, authority.key().public(), admission)
    }

    /// The client credentials that stand in for these in a recovery kit.
    pub fn for_recovery(&self) -> Result<Self, CertificateError> {
        if self.admission.recovery_certificate.is_empty() {
            return Ok(self.clone());
        }
        let admission = Admission {
            certificate: self.admission.recovery_certificate.clone(),
            recovery_certificate: Vec::new(),
            copies: self.admission.copies,
        };
        Self::new(recovery_key(&self.key)?, self.ring, admission)
    }

    /// This home's id.
    pub fn id(&self) -> MemberId {
        self.key.public().id()
    }

    /// This home's key.
    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    /// The public key of the ring's authority.
    pub fn ring(&self) -> PublicKey {
        self.ring
    }

    /// What this home may do.
    pub fn role(&self) -> Role {
        self.role
    }

    /// How many copies of each block the ring keeps.
    pub fn copies(&self) -> u8 {
        self.admission.copies
    }

    pub(crate) fn certificate(&self) -> &[u8] {
        &self.admission.certificate
    }

    /// The stored form, which contains the secret key.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION, self.admission.copies];
        bytes.put_slice(self.key.seed());
        bytes.put_slice(&self.ring.0);
        bytes.put_u32_le(self.admission.certificate.len() as u32);
        bytes.put_slice(&self.admission.certificate);
        bytes.put_slice(&self.admission.recovery_certificate);
        checksum::append(bytes)
    }

    /// Reads the form that [`to_bytes`](Self::to_bytes) writes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, UnreadableCredentials> {
        match bytes.split_first() {
            Some((&VERSION, _)) => Self::decode(bytes).ok_or(UnreadableCredentials::Damaged),
            Some((&version, _)) if checksum::strip(bytes).is_some() => {
                Err(UnreadableCredentials::Version(version))
            }
            _ => Err(UnreadableCredentials::Damaged),
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = checksum::strip(bytes)?.get(1..)?;
        let copies = bytes.try_get_u8().ok()?;
        let (seed, bytes) = bytes.split_first_chunk()?;
        let (ring, mut bytes) = bytes.split_first_chunk()?;
        let length = bytes.try_get_u32_le().ok()?;
        let (certificate, recovery_certificate) = bytes.split_at_checked(length as usize)?;
        let admission = Admission {
            certificate: certificate.to_vec(),
            recovery_certificate: recovery_certificate.to_vec(),
            copies,
        };
        let key = SecretKey::from_seed(*seed).ok()?;
        Self::new(key, PublicKey(*ring), admission).ok()
    }
}

fn recovery_key(key: &SecretKey) -> Result<SecretKey, CryptoError> {
    SecretKey::from_seed(key.derive("dhtfs-recovery-key-v1"))
}

/// Stored credentials that cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnreadableCredentials {
    /// They are in a format that this release does not know.
    #[error("the credentials have format version {0}, which needs a newer dhtfs")]
    Version(u8),
    /// They are cut short or altered.
    #[error("the credentials are damaged")]
    Damaged,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node() -> Credentials {
        let authority = Authority::new(SecretKey::generate().unwrap());
        Credentials::issue(&authority, Role::Node, 3).unwrap()
    }

    #[test]
    fn recovery_credentials_act_for_the_member_but_are_not_its_node() {
        let node = node();
        let kit = Credentials::from_bytes(&node.for_recovery().unwrap().to_bytes()).unwrap();
        assert_ne!(kit.id(), node.id());
        let member = node.id();
        let role = Role::Client;
        assert_eq!(Peer::of(kit.certificate()), Some(Peer { member, role }));
        assert_eq!(kit.for_recovery().unwrap().id(), kit.id());
    }

    #[test]
    fn stored_credentials_come_back_or_are_refused_by_name() {
        let node = node();
        let mut bytes = node.to_bytes();
        let read = Credentials::from_bytes(&bytes).unwrap();
        assert_eq!((read.id(), read.ring()), (node.id(), node.ring()));
        assert_eq!((read.role(), read.copies()), (Role::Node, 3));
        for length in 0..bytes.len() {
            let cut = Credentials::from_bytes(&bytes[..length]);
            assert_eq!(cut.unwrap_err(), UnreadableCredentials::Damaged);
        }
        for at in 0..bytes.len() {
            bytes[at] ^= 2;
            let rotten = Credentials::from_bytes(&bytes);
            assert_eq!(rotten.unwrap_err(), UnreadableCredentials::Damaged);
            bytes[at] ^= 2;
        }
        let newer = Credentials::from_bytes(&checksum::append(vec![9]));
        assert_eq!(newer.unwrap_err(), UnreadableCredentials::Version(9));
    }
}
