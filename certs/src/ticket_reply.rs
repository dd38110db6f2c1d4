//! The text with which a joiner asks the issuer of its ticket to call first.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::TicketSecret;
use crate::pasted::{self, PasteError};

pub(crate) const PREFIX: &str = "dhtfs-reply-";
const VERSION: u8 = 1;
const MAX_ADDRESSES: usize = 8;

/// Where the holder of a ticket waits. It admits nobody, so it need not be kept secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TicketReply {
    /// The ticket, by the hash under which its issuer keeps it.
    pub ticket: [u8; 32],
    /// Where the joiner listens, each as `host:port`.
    pub addresses: Vec<String>,
}

impl TicketSecret {
    /// The name under which the issuer keeps the ticket.
    pub fn hash(&self) -> [u8; 32] {
        Sha256::digest(self.0).into()
    }
}

impl TicketReply {
    /// What the issuer's packets carry, by which the joiner knows them.
    pub fn token(&self) -> [u8; 8] {
        std::array::from_fn(|index| self.ticket[index])
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (ticket, bytes) = bytes.split_first_chunk()?;
        let addresses = str::from_utf8(bytes).ok()?.split(' ');
        Some(Self {
            ticket: *ticket,
            addresses: addresses.take(MAX_ADDRESSES).map(str::to_owned).collect(),
        })
    }
}

impl fmt::Display for TicketReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: String = self.addresses.join(" ");
        let payload: Vec<u8> = [&[VERSION][..], &self.ticket, addresses.as_bytes()].concat();
        f.write_str(&pasted::encode(PREFIX, &payload))
    }
}

impl FromStr for TicketReply {
    type Err = TicketReplyError;

    fn from_str(text: &str) -> Result<Self, TicketReplyError> {
        let payload: Vec<u8> = pasted::decode(PREFIX, text).map_err(|error| match error {
            PasteError::Prefix => TicketReplyError::NotAReply,
            PasteError::Checksum => TicketReplyError::Mistyped,
            PasteError::Several => TicketReplyError::Several,
        })?;
        match payload.split_first() {
            Some((&VERSION, rest)) => Self::decode(rest).ok_or(TicketReplyError::NotAReply),
            Some((&version, _)) => Err(TicketReplyError::Version(version)),
            None => Err(TicketReplyError::NotAReply),
        }
    }
}

/// Text that is not a usable reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum TicketReplyError {
    #[error(
        "this is not a reply: one starts with `{PREFIX}`, and the machine that joins prints it"
    )]
    NotAReply,
    #[error("the reply fails its checksum, so it is mistyped or cut short; copy it again")]
    Mistyped,
    #[error("the text holds more than one reply; give one at a time")]
    Several,
    #[error("the reply has format version {0}, which needs a newer dhtfs")]
    Version(u8),
}
