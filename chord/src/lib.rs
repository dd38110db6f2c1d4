//! The Chord protocol and block placement of dhtfs, without I/O.
//!
//! A node runs a [`Chord`] and a client a [`Router`]. Both reach the network and the clock only
//! through a [`Host`], so the simulator runs this same code. `docs/ring.md` describes the protocol.

mod address;
mod balance;
mod cache;
mod chord;
mod contacts;
mod digest;
mod fingers;
mod forward;
mod gossip;
mod health;
mod host;
mod id;
pub mod limits;
mod loads;
mod lookup;
mod member;
mod members;
mod merge;
mod message;
mod notify;
mod peer;
mod placement;
mod position;
mod rebalance;
mod roster;
mod router;
#[cfg(feature = "sabotage")]
mod sabotage;
mod settings;
mod slots;
mod snapshot;
mod stabilize;
mod table;
#[cfg(test)]
mod tests;
mod upkeep;

pub use address::Address;
pub use chord::Chord;
pub use host::{Host, Unreachable};
pub use id::{Id, NodeId, ParseIdError};
pub use lookup::LookupError;
pub use member::{Member, Standing};
pub use message::{Request, Response};
pub use placement::{Route, held_arcs, preference};
pub use rebalance::next_move;
pub use roster::Retirement;
pub use router::Router;
pub use settings::Settings;
pub use slots::choose_slots;
pub use snapshot::{Neighbourhood, Snapshot, settled};
