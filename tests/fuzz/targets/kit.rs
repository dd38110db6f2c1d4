//! Fuzzes the check named `kit`.
#![no_main]

dhtfs_fuzz::target!("kit");
