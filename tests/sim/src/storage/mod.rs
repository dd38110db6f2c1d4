//! Whole nodes and clients, as shipped, on made-up disks, a made-up network and a paused clock.
//!
//! A [`world`] of machines is joined by a [`network`]. The [`ledger`] checks every change to a
//! store as it happens. A [`user`] runs [`commands`], each a [`process`] with the real client, and
//! what they do is checked against the true history of the [`backups`].
//!
//! A seeded trial is a [`storm`] of commands and [`faults`], then [`calm`], in which the ring must
//! come to match the [`truth`], and last an [`audit`] of every backup.

mod audit;
mod calm;
mod client;
mod coverage;
mod faults;
mod ledger;
mod storm;
mod tests;
mod truth;
mod user;
mod world;

use std::time::Duration;

use dhtfs_storage::{BlockId, Keyspace};

/// A block or a record.
type Key = (Keyspace, BlockId);

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Enough of a key to tell it by.
fn name((keyspace, id): Key) -> String {
    let id = id.to_string();
    match keyspace {
        Keyspace::Blocks => format!("block {}", &id[..8]),
        Keyspace::Records => format!("record {}", &id[56..]),
    }
}
