//! What members of a dhtfs ring say to each other, and the QUIC transport that carries it.
//!
//! This crate checks who is speaking and how much they send. What a request means is the
//! business of the node.

mod backoff;
mod client;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod limits;
mod network;
mod relay;
mod revoked;
mod server;
mod state;
mod transport;
mod udp;
mod wire;

pub use backoff::Backoff;
pub use client::dialer::Dialer;
pub use client::route::{FindOwnNode, Target};
pub use error::{CallError, EndpointError, Refusal};
pub use network::{Network, RingHost};
pub use revoked::Revoked;
pub use server::listener::{Listener, Service};
pub use state::{StateError, load_state, load_state_as, save_state, save_state_as};
pub use udp::interfaces;
pub use udp::limits::Rates;
pub use udp::packet::{CircuitId, OpenerToken};
pub use wire::codec;
pub use wire::health::{
    DiskFault, Extensions, FaultKind, Loss, LossCause, NodeHealth, StoreHistory,
};
pub use wire::member::{member_id, node_id, sign_member, verify_member};
pub use wire::message::{
    Fetched, Offered, Placed, RepairProgress, Reply, Report, Request, Response, Use, Verdict,
    digest_of_ids,
};
pub use wire::path::{PathKind, PathRequest, PathResponse, RelayPass};
pub use wire::profile::{
    Profile, Reach, Relay, dialable, is_closed, is_on_loopback, is_relay_only, name_of,
};
pub use wire::record::{Grant, Record, record_address};
pub use wire::release::{find_forged_release, sign_release, verify_release};
pub use wire::ring_settings::RingSettings;
