//! Fuzzes the check named `ticket`.
#![no_main]

dhtfs_fuzz::target!("ticket");
