//! What nodes and clients say to each other about the ring.

use serde::{Deserialize, Serialize};

use crate::Id;

/// A question to a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Asks for the route of a key.
    Find(Id),
}

/// A node's answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    /// The request was out of bounds, or not the sender's to make.
    Refused,
}

impl Request {
    /// Whether it changes nothing, so that a client may send it.
    pub fn is_lookup(&self) -> bool {
        matches!(self, Request::Find(_))
    }
}
