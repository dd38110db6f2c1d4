//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod addresses;
mod alone;
mod bad_input;
mod catalog;
pub mod cluster;
mod copies;
mod damage;
mod deletion;
mod healing;
mod machines;
mod model;
mod placement;
mod published;
mod recovery;
mod revocation;
mod status;
mod trees;
mod trust;
mod versions;
