//! Whole nodes, as shipped, on made-up disks, a made-up network and a paused clock.
//!
//! A [`world`] of machines is joined by a [`network`] and used by a [`client`]. The [`ledger`]
//! checks every change to a store as it happens. A seeded trial is a run of [`faults`] and then
//! [`calm`], in which the ring must come to match the [`truth`].

mod calm;
mod client;
mod faults;
mod ledger;
mod machine;
mod network;
mod tests;
mod truth;
mod world;

use std::time::Duration;

use dhtfs_storage::{BlockId, Shelf};

/// A block or a record.
type Key = (Shelf, BlockId);

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Enough of a key to tell it by.
fn name((shelf, id): Key) -> String {
    let id = id.to_string();
    match shelf {
        Shelf::Blocks => format!("block {}", &id[..8]),
        Shelf::Records => format!("record {}", &id[56..]),
    }
}
