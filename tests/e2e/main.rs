//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

pub mod cluster;
pub mod process;

mod addresses;
mod alone;
mod bad_input;
mod copies;
mod damage;
mod deletion;
mod healing;
mod machines;
mod model;
mod placement;
mod recovery;
mod published;
mod revocation;
mod status;
mod trees;
mod trust;
mod versions;
