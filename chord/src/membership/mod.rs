//! Who is in the ring: the members' records, how they spread, and which members answer.

pub(crate) mod address;
pub(crate) mod contacts;
pub(crate) mod gossip;
pub(crate) mod health;
pub(crate) mod member;
pub(crate) mod members;
pub(crate) mod peer;
pub(crate) mod roster;
