//! Fuzzes the check named `credentials`.
#![no_main]

dhtfs_fuzz::target!("credentials");
