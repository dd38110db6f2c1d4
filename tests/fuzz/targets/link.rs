//! Fuzzes the check named `link`.
#![no_main]

dhtfs_fuzz::target!("link");
