//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod api;
mod backup;
mod friends;
mod homes;
mod model;
mod operating;
mod reading;
mod released;
mod ring;
mod security;
mod sources;
pub mod support;
mod unattended;
mod verdict;
