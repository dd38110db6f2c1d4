//! The ring's authority, and what its certificates say.
//!
//! A certificate says everything through synthetic DNS names, so the stock TLS verifiers
//! check it: `ROLE.role.dhtfs`, `ID.member.dhtfs` and, for a node, `ID.node.dhtfs`.

use data_encoding::BASE32_DNSSEC;
use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair,
    PKCS_ED25519, PublicKeyData, SignatureAlgorithm,
};
use rustls::pki_types::{CertificateDer, TrustAnchor};
use serde::{Deserialize, Serialize};

use crate::{CryptoError, MemberId, PublicKey, SecretKey, Signature};

const AUTHORITY_NAME: &str = "dhtfs ring";
/// The DER of `RDN { commonName = UTF8String }`, up to the text of [`AUTHORITY_NAME`].
const SUBJECT_PREFIX: [u8; 11] = [0x31, 19, 0x30, 17, 0x06, 3, 0x55, 4, 3, 0x0c, 10];
/// The contents of an Ed25519 `SubjectPublicKeyInfo` (RFC 8410), up to the key.
const KEY_INFO_PREFIX: [u8; 10] = [0x30, 5, 0x06, 3, 0x2b, 0x65, 0x70, 0x03, 33, 0];

/// The key that admits members. Its public half identifies the ring.
#[derive(Clone, Debug)]
pub struct Authority(SecretKey);

impl Authority {
    /// The authority that signs with `key`.
    pub fn new(key: SecretKey) -> Self {
        Self(key)
    }

    /// Its signing key.
    pub fn key(&self) -> &SecretKey {
        &self.0
    }

    /// Certifies an applicant's keys for a ring that keeps `copies` of each block.
    pub fn admit(
        &self,
        applicant: &Applicant,
        role: Role,
        copies: u8,
    ) -> Result<Admission, CertificateError> {
        let member = applicant.key.id();
        Ok(Admission {
            certificate: self.issue(applicant.key, member, role)?,
            recovery_certificate: self.issue(applicant.recovery_key, member, Role::Client)?,
            copies,
        })
    }

    fn issue(
        &self,
        key: PublicKey,
        member: MemberId,
        role: Role,
    ) -> Result<Vec<u8>, CertificateError> {
        let mut names = vec![role.name().to_owned(), id_name(member, MEMBER_SUFFIX)];
        let mut purposes = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role.is_node() {
            names.extend([node_name(Some(member)), node_name(None)]);
            purposes.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let mut params = named("dhtfs member", names)?;
        params.extended_key_usages = purposes;
        // Verifiers allow for no skew, and no promise may depend on a clock.
        params.not_before = rcgen::date_time_ymd(1970, 1, 1);
        params.not_after = rcgen::date_time_ymd(9999, 12, 31);
        let signer = KeyPair::try_from(self.0.to_pkcs8()?)?;
        let issuer = Issuer::new(named(AUTHORITY_NAME, Vec::new())?, signer);
        Ok(params.signed_by(&Subject(key), &issuer)?.der().to_vec())
    }
}

fn named(common_name: &str, names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    Ok(params)
}

struct Subject(PublicKey);

impl PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        &self.0.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ED25519
    }
}

/// The trust anchor of the ring whose authority has the public key `ring`.
pub(crate) fn anchor(ring: PublicKey) -> TrustAnchor<'static> {
    TrustAnchor {
        subject: [&SUBJECT_PREFIX, AUTHORITY_NAME.as_bytes()].concat().into(),
        subject_public_key_info: [&KEY_INFO_PREFIX[..], &ring.0].concat().into(),
        name_constraints: None,
    }
}

const MEMBER_SUFFIX: &str = ".member.dhtfs";

/// The TLS server name of one node, or the name that every node of a ring has.
pub(crate) fn node_name(node: Option<MemberId>) -> String {
    node.map_or_else(|| "node.dhtfs".to_owned(), |id| id_name(id, ".node.dhtfs"))
}

/// Base32, because 64 hex digits are too long for a DNS label.
fn id_name(id: MemberId, suffix: &str) -> String {
    BASE32_DNSSEC.encode(&id.0) + suffix
}

/// The public keys that a home asks to have certified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applicant {
    /// The home's identity.
    pub key: PublicKey,
    /// The key that goes into the recovery kit in its place, so that a kit never clones a node.
    pub recovery_key: PublicKey,
    /// By `key`, of `recovery_key`. Without it, anyone with a ticket could have a key of their
    /// own certified under another member's id.
    pub signature: Signature,
}

impl Applicant {
    const CONTEXT: &str = "dhtfs-applicant-v1";

    pub(crate) fn new(key: &SecretKey, recovery_key: PublicKey) -> Self {
        Self {
            key: key.public(),
            recovery_key,
            signature: key.sign(Self::CONTEXT, &recovery_key.0),
        }
    }

    /// Whether the holder of `key` has asked for this.
    pub fn is_genuine(&self) -> bool {
        (self.key).verify(Self::CONTEXT, &self.recovery_key.0, &self.signature)
    }
}

/// The authority's answer to an [`Applicant`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub(crate) certificate: Vec<u8>,
    pub(crate) recovery_certificate: Vec<u8>,
    pub(crate) copies: u8,
}

/// What a member may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Store and fetch.
    Client,
    /// Also hold blocks and take part in the ring protocol.
    Node,
    /// A node whose home keeps the authority's key.
    Admin,
}

impl Role {
    const ALL: [Self; 3] = [Self::Client, Self::Node, Self::Admin];

    /// Whether a member with this role may run a node.
    pub fn is_node(self) -> bool {
        self != Self::Client
    }

    fn name(self) -> &'static str {
        match self {
            Self::Client => "client.role.dhtfs",
            Self::Node => "node.role.dhtfs",
            Self::Admin => "admin.role.dhtfs",
        }
    }

    pub(crate) fn code(self) -> u8 {
        self as u8
    }

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.code() == code)
    }
}

/// The holder of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The member it acts as: the id of its key or, for a recovery key, of the home that made it.
    pub member: MemberId,
    /// What it may do.
    pub role: Role,
}

impl Peer {
    /// Reads a certificate without checking its signature, which is the handshake's job.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let der = CertificateDer::from(certificate);
        let parsed = webpki::EndEntityCert::try_from(&der).ok()?;
        let role = Role::ALL
            .into_iter()
            .find(|role| parsed.valid_dns_names().any(|name| name == role.name()))?;
        let label = parsed
            .valid_dns_names()
            .find_map(|name| name.strip_suffix(MEMBER_SUFFIX))?;
        let id = BASE32_DNSSEC.decode(label.as_bytes()).ok()?;
        Some(Self {
            member: MemberId(id.try_into().ok()?),
            role,
        })
    }
}

/// A certificate could not be made or used.
#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    /// No key could be made.
    #[error(transparent)]
    Crypto(#[from] CryptoError),
    /// The certificate could not be written.
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    /// TLS does not accept the key or the certificate.
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    /// The certificate is not a member's.
    #[error("the certificate names no dhtfs member")]
    NotAMember,
}
