//! Fuzzes the check named `block`.
#![no_main]

dhtfs_fuzz::target!("block");
