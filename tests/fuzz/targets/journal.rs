//! Fuzzes the check named `journal`.
#![no_main]

dhtfs_fuzz::target!("journal");
