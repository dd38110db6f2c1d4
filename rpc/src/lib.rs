//! What members of a dhtfs ring say to each other, and the QUIC transport that carries it.
//!
//! This crate checks who is speaking and how much they send. What a request means is the
//! business of the node.

mod budget;
pub mod codec;
mod connect;
mod dialer;
mod error;
mod exchange;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod golden;
mod health;
pub mod limits;
mod listener;
mod member;
mod message;
mod network;
mod protocol;
mod record;
mod release;
mod revoked;
#[cfg(any(test, fuzzing))]
mod samples;
mod seats;
mod state;
mod transport;
mod window;

pub use dialer::Dialer;
pub use error::{CallError, EndpointError, Refusal};
pub use health::{DiskFault, Extensions, FaultKind, Loss, LossCause, NodeHealth, StoreHistory};
pub use listener::{Listener, Service};
pub use member::{member_id, node_id, sign_member, verify_member};
pub use message::{
    Fetched, Offered, Placed, RepairProgress, Reply, Report, Request, Response, Use, Verdict,
};
pub use network::{Network, RingHost};
pub use record::{Grant, Record, record_address};
pub use release::{sign_release, verify_release};
pub use revoked::Revoked;
pub use state::{StateError, load_state, save_state};
