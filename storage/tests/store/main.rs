//! The store through its public interface, on fake and on real disks.

#![allow(clippy::unwrap_used, clippy::panic)]

mod clock;
mod crash;
mod damage;
mod format;
mod ids;
mod model;
mod rows;
mod sample;
mod space;
