//! Fuzzes the check named `frame`.
#![no_main]

dhtfs_fuzz::target!("frame");
