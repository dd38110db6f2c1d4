//! A dhtfs storage node: it answers requests, places copies, and repairs and scrubs what it holds.
//!
//! [`Node`] is all of that over any network and store, so the simulator runs it unchanged.
//! [`Server`] gives it a UDP port and a home. Neither knows what a block contains.

mod address;
mod disk;
mod membership;
mod node;
mod peers;
mod quota;
mod repair;
mod safety;
mod server;
mod service;

mod upkeep;
mod watch;
mod write;

pub use membership::Memory;
pub use node::{Node, Parts};
pub use safety::SafetyState;
pub use server::enrolment::{EnrolError, Rendezvous, WAYS_THROUGH_ROUTERS};
pub use server::joining::{JoinError, Joined, invite, is_sole_member, join, join_or_reply};
pub use server::reach::Unreachable;
pub use server::reach::advertise::is_public;

pub use address::{ParseAddressError, parse_address};
pub use dhtfs_home::{LastRun, Paths, Port, Settings};
pub use server::embedded::{Configure, Embedded};
pub use server::hosted::{HostError, Hosted};
pub use server::inviting::{AcceptError, accept_reply, current_record, introduce};
pub use server::{Server, StartError};
pub use watch::ALL_CLEAR;
