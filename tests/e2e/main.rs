//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

pub mod cluster;
pub mod process;

mod addresses;
mod alone;
mod bad_input;
mod copies;
mod damage;
mod healing;
mod machines;
mod placement;
mod revocation;
mod status;
mod trust;
mod deletion;
mod model;
pub mod process;
mod recovery;
mod versions;
