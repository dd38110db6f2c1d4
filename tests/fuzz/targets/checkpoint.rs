//! Fuzzes the check named `checkpoint`.
#![no_main]

dhtfs_fuzz::target!("checkpoint");
