//! Rings of nodes: placement, repair and faults.

pub mod addresses;
pub mod copies;
pub mod damage;
pub mod faults;
pub mod full;
pub mod healing;
pub mod machines;
pub mod placement;
pub mod quota;
pub mod status;
