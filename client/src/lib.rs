//! Upload, download, catalog, prune and check for dhtfs.

mod blocks;
mod catalog;
mod client;
pub mod content;
mod device;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod kit;
mod owner;
mod pointer;
mod retention;
pub mod ring;
mod text;
pub mod tree;
mod volume;

pub use blocks::{BlockSink, BlockSource, Delivery, Pending, Progress};
pub use catalog::{Version, check_name};
pub use client::{
    Checked, Client, Damage, Device, Input, Pruned, Publication, Published, Selection,
    UploadOptions, Uploaded, check_label, default_names,
};
pub use device::DeviceId;
pub use error::{Error, ErrorKind, Result};
pub use kit::{Membership, RecoveryKit};
pub use pointer::{AnyLink, PublishedLink};
pub use retention::{Policy, Verdict};
pub use ring::Ring;
pub use text::decode_text;
pub use volume::{Inode, Listed, OpenDirectory, Volume};
