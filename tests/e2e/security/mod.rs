//! What strangers and members cannot do.

pub mod hostile;
pub mod revocation;
pub mod rights;
pub mod trust;
