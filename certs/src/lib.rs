//! Who may talk to a dhtfs ring: keys, the ring's authority, tickets and TLS settings.
//!
//! This crate knows nothing of blocks, Chord or sockets.

mod authority;
mod batch;
mod checksum;
mod credentials;
pub mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod invitations;
mod key;
mod keyring;
mod loan;
mod markup;
#[cfg(target_arch = "x86_64")]
mod packet_key;
pub mod pasted;
mod revocation;
mod ticket;
mod ticket_reply;
pub mod tls;

pub use authority::{Admission, Applicant, Authority, CertificateError, Peer, Role};
pub use batch::SignatureBatch;
pub use credentials::{Credentials, MAX_COPIES, UnreadableCredentials};
pub use invitations::{Invitations, Rejection};
pub use key::{CryptoError, MemberId, PublicKey, SecretKey, Signature, random};
pub use keyring::{Keyring, KeyringError};
pub use revocation::Revocation;
pub use ticket::{Ticket, TicketError, TicketSecret};
pub use ticket_reply::{TicketReply, TicketReplyError};
