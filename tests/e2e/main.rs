//! Tests of the `dhtfs` binary: real processes, QUIC on loopback, sled and files.
#![cfg(test)]

mod addresses;
mod alone;
mod bad_input;
mod catalog;
pub mod browser;
pub mod cluster;
mod copies;
mod damage;
mod dashboard;
mod deletion;
mod healing;
mod logs;
mod machines;
mod model;
mod placement;
pub mod process;
mod published;
mod recovery;
mod revocation;
mod service;
mod settings;
mod status;
mod trees;
mod trust;
mod versions;
