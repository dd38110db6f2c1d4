//! Fuzzes the check named `manifest`.
#![no_main]

dhtfs_fuzz::target!("manifest");
