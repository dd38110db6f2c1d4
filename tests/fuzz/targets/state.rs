//! Fuzzes the check named `state`.
#![no_main]

dhtfs_fuzz::target!("state");
