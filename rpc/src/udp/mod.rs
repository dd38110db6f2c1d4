//! What lies below QUIC: a UDP socket that also carries relayed packets and opens holes in routers,
//! the limits on its rates, and congestion control.

pub(crate) mod congestion;
pub mod interfaces;
pub(crate) mod limits;
pub(crate) mod packet;
pub(crate) mod shaper;
pub(crate) mod socket;
