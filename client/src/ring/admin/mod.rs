//! Requests about the ring as a whole: its state, its contents and its members.

pub(crate) mod blind_spots;
pub(crate) mod inventory;
pub(crate) mod losses;
pub(crate) mod replica_count;
pub(crate) mod status;
