//! Which nodes hold an arc, and where on the circle a node should stand.

pub(crate) mod balance;
pub(crate) mod loads;
pub(crate) mod preference;
pub(crate) mod rebalance;
pub(crate) mod slots;
