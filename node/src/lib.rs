//! A dhtfs storage node: it answers requests, places copies, and repairs and scrubs what it holds.
//!
//! [`Node`] is all of that over any network and store, so the simulator runs it unchanged.
//! [`Server`] gives it a UDP port and a home. Neither knows what a block contains.

mod advertise;
mod disk;
mod enrolment;
mod fetch;
mod hold;
mod holders;
mod joining;
mod membership;
mod node;
mod notebook;
mod owners;
mod place;
mod quota;
mod read;
mod reception;
mod repair;
mod revocations;
mod safety;
mod server;
mod service;
mod settings;
mod upkeep;
mod watch;
mod write;

pub use advertise::Unreachable;
pub use enrolment::EnrolError;
pub use joining::{JoinError, Joined, invite, is_sole_member, join};
pub use membership::Memory;
pub use node::{Node, Parts};
pub use notebook::{LastRun, Paths};
pub use safety::SafetyState;
pub use server::{Port, Server, StartError};
pub use settings::{ParseAddressError, Settings, parse_address};
pub use watch::ALL_CLEAR;
