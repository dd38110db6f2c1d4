//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

pub mod cluster;
pub mod process;
