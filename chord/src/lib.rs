//! The Chord protocol and block placement of dhtfs, without I/O.
//!
//! A node runs a [`Chord`] and a client a [`Router`]. Both reach the network and the clock only
//! through a [`Host`], so the simulator runs this same code. `docs/ring.md` describes the protocol.

mod chord;
mod digest;
mod host;
mod id;
pub mod limits;
mod lookup;
mod membership;
mod message;
mod placement;
#[cfg(feature = "sabotage")]
mod sabotage;
mod settings;
mod stabilize;
#[cfg(test)]
mod tests;
mod upkeep;

pub use chord::Chord;
pub use host::{Host, Unreachable};
pub use id::{Id, NodeId, ParseIdError};
pub use lookup::iterative::LookupError;
pub use lookup::router::Router;
pub use membership::address::Address;
pub use membership::member::{Member, MemberState};
pub use membership::roster::Retirement;
pub use message::{Request, Response};
pub use placement::preference::{Route, held_arcs, preference};
pub use placement::rebalance::next_move;
pub use placement::slots::choose_slots;
pub use settings::Settings;
pub use stabilize::snapshot::{Neighbourhood, Snapshot, settled};

/// The same as [`MemberState`].
#[deprecated(note = "renamed to `MemberState`")]
pub type Standing = MemberState;
