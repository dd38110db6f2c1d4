//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod alone;
mod bad_input;
pub mod cluster;
mod copies;
pub mod process;
mod status;
mod trust;
