//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod addresses;
mod alone;
mod awkward;
mod bad_input;
pub mod browser;
mod catalog;
pub mod cluster;
mod copies;
mod damage;
mod dashboard;
mod deletion;
mod gateway;
mod healing;
mod hostile;
mod library;
mod logs;
mod machines;
mod model;
mod mounted;
mod placement;
pub mod process;
mod published;
mod quota;
mod recovery;
mod released;
mod revocation;
mod rights;
mod service;
mod settings;
mod status;
mod trees;
mod trust;
mod versions;
