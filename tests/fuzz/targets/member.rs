//! Fuzzes the check named `member`.
#![no_main]

dhtfs_fuzz::target!("member");
