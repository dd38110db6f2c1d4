//! Fuzzes the check named `packet`.
#![no_main]

dhtfs_fuzz::target!("packet");
