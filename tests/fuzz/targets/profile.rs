//! Fuzzes the check named `profile`.
#![no_main]

dhtfs_fuzz::target!("profile");
