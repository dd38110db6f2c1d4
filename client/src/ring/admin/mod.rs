//! Requests about the ring as a whole: its state, its contents and its members.

pub(crate) mod blind_spots;
pub(crate) mod departure;
pub(crate) mod inventory;
pub(crate) mod losses;
pub(crate) mod membership;
pub(crate) mod probe;
pub(crate) mod replica_count;
pub(crate) mod settings;
pub(crate) mod shares;
pub(crate) mod status;
