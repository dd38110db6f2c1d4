//! The Chord protocol and block placement of dhtfs, without I/O.

mod address;
mod host;
mod id;
pub mod limits;
mod member;
mod message;
mod placement;

pub use address::Address;
pub use host::{Host, Unreachable};
pub use id::{Id, NodeId, ParseIdError};
pub use member::{Member, Standing};
pub use message::{Request, Response};
pub use placement::{Route, preference};
