//! Fuzzes the check named `catalog`.
#![no_main]

dhtfs_fuzz::target!("catalog");
