//! The text that lets a new member in.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::pasted::{self, PasteError};
use crate::{PublicKey, Role};

pub(crate) const PREFIX: &str = "dhtfs-ticket-";
const VERSION: u8 = 1;
/// The same layout, for a ticket whose node can be reached only through relays. The first release
/// refuses it by its version, where it would find no address in it.
const RELAYED_VERSION: u8 = 2;
const MAX_ADDRESSES: usize = 16;

/// An invitation to one ring. Its uses and its expiry are counted by the node that issued it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The public key of the ring's authority, against which the joiner checks the node.
    pub ring: PublicKey,
    /// The role on offer.
    pub role: Role,
    /// What the joiner presents.
    pub secret: TicketSecret,
    /// Where the issuing node listens, each as `host:port`, and words `key=value` about its relays.
    pub addresses: Vec<String>,
}

impl Ticket {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (role, bytes) = bytes.split_first()?;
        let (ring, bytes) = bytes.split_first_chunk()?;
        let (secret, bytes) = bytes.split_first_chunk()?;
        let addresses = str::from_utf8(bytes).ok()?.split(' ');
        Some(Self {
            ring: PublicKey(*ring),
            role: Role::from_code(*role)?,
            secret: TicketSecret(*secret),
            addresses: addresses.take(MAX_ADDRESSES).map(str::to_owned).collect(),
        })
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.addresses.join(" ");
        let is_relayed: bool =
            !self.addresses.is_empty() && self.addresses.iter().all(|word| word.contains('='));
        let head = [
            if is_relayed { RELAYED_VERSION } else { VERSION },
            self.role.code(),
        ];
        let payload = [
            &head[..],
            &self.ring.0,
            &self.secret.0,
            addresses.as_bytes(),
        ]
        .concat();
        f.write_str(&pasted::encode(PREFIX, &payload))
    }
}

impl FromStr for Ticket {
    type Err = TicketError;

    fn from_str(text: &str) -> Result<Self, TicketError> {
        let payload = pasted::decode(PREFIX, text).map_err(|error| match error {
            PasteError::Prefix => TicketError::NotATicket,
            PasteError::Checksum => TicketError::Mistyped,
            PasteError::Several => TicketError::Several,
        })?;
        match payload.split_first() {
            Some((&(VERSION | RELAYED_VERSION), rest)) => {
                Self::decode(rest).ok_or(TicketError::NotATicket)
            }
            Some((&version, _)) => Err(TicketError::Version(version)),
            None => Err(TicketError::NotATicket),
        }
    }
}

/// The secret part of a ticket. Its `Debug` form hides it.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TicketSecret(pub [u8; 16]);

impl fmt::Debug for TicketSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TicketSecret(..)")
    }
}

/// Text that is not a usable ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketError {
    /// It is some other kind of text.
    #[error("this is not a ticket: one starts with `{PREFIX}` and comes from `dhtfs invite`")]
    NotATicket,
    /// It fails its checksum.
    #[error("the ticket fails its checksum, so it is mistyped or cut short; copy it again")]
    Mistyped,
    /// It holds several tickets.
    #[error("the text holds more than one ticket; give only the one to use")]
    Several,
    /// It is in a format that this release does not know.
    #[error("the ticket has format version {0}, which needs a newer dhtfs")]
    Version(u8),
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket() -> Ticket {
        Ticket {
            ring: PublicKey([7; 32]),
            role: Role::Node,
            secret: TicketSecret([9; 16]),
            addresses: vec!["[::1]:7".to_owned(), "nas.example:4".to_owned()],
        }
    }

    #[test]
    fn a_ticket_survives_pasting() {
        let text = ticket().to_string();
        let (head, tail) = text.split_at(60);
        for pasted in [
            text.to_uppercase(),
            format!("  \"{text}\"\r\n"),
            format!("\u{feff}“{head}\n> {tail}”"),
        ] {
            assert_eq!(pasted.parse(), Ok(ticket()), "{pasted}");
        }
    }

    #[test]
    fn every_typo_and_every_cut_is_noticed() {
        let text = ticket().to_string();
        for at in PREFIX.len()..text.len() {
            let other = if &text[at..=at] == "a" { "b" } else { "a" };
            let typo = [&text[..at], other, &text[at + 1..]].concat();
            assert_eq!(typo.parse::<Ticket>(), Err(TicketError::Mistyped));
            assert_eq!(text[..at].parse::<Ticket>(), Err(TicketError::Mistyped));
        }
    }

    #[test]
    fn a_newer_ticket_is_refused_by_its_version() {
        let text = pasted::encode(PREFIX, &[3; 60]);
        assert_eq!(text.parse::<Ticket>(), Err(TicketError::Version(3)));
    }
}
