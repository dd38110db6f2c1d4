//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod addresses;
mod alone;
mod bad_input;
pub mod cluster;
pub mod cluster;
mod copies;
mod damage;
mod healing;
mod machines;
mod placement;
pub mod process;
pub mod process;
mod revocation;
mod status;
mod trust;
