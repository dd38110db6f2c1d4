//! Fuzzes the check named `reply`.
#![no_main]

dhtfs_fuzz::target!("reply");
