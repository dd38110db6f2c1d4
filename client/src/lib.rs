//! Stores files in a dhtfs ring and reads them back, as the `dhtfs` command does.
//!
//! A [`Client`] works from a *home*: the directory that `dhtfs join` or `dhtfs key import` has
//! made a member of a ring. It shares that home's files and versions with the command, and may
//! run beside it.
//!
//! ```no_run
//! use dhtfs_client::{Client, Input, UploadOptions};
//!
//! # fn main() -> dhtfs_client::Result<()> {
//! let client = Client::open("/var/lib/dhtfs")?;
//! let input = Input::Path("Documents".as_ref());
//! let uploaded = client.upload("documents".as_ref(), input, &UploadOptions::default(), &())?;
//! println!("{} has {} copies", uploaded.version.link(), uploaded.copies);
//!
//! let letter = client.find("documents/letter.txt".as_ref())?;
//! client.read(&letter, 0, None, &mut std::io::stdout(), &())?;
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | store a file, a tree or a stream | [`Client::upload`] |
//! | name something stored | [`Client::find`], [`Client::versions`] |
//! | read it | [`Client::download`], [`Client::download_with`], [`Client::read`] |
//! | look inside | [`Client::stat`], [`Client::list`], [`Client::walk`], [`Client::diff`] |
//! | look through versions | [`Client::search`], [`Client::history`] |
//! | see what takes the space | [`Client::usage_by_name`], [`Client::usage_by_version`], [`Client::usage_by_entry`], [`Client::added_bytes`] |
//! | prove that it can be restored | [`Client::check`], [`Client::check_subset`] |
//! | delete | [`Client::review`], [`Policy`], [`Client::remove`], [`Client::prune`] |
//! | see whether the ring is safe, and backups are on time | [`Client::status`], [`Client::backups`] |
//! | limit the rates of transfer | [`Client::limit_upload`], [`Client::limit_download`] |
//! | hand out a link that stays current | [`Client::publish`] |
//!
//! Every call blocks; async code wraps it in `spawn_blocking` or the like. Long ones take a
//! [`Progress`] that can watch and cancel them, for which `&()` will do. Match a failure on its
//! [`ErrorKind`]. Work on a tree goes on past an entry that fails, and lists it in the result's
//! [`Problems`]. Warnings go to `tracing`; see also [`Client::on_warning`].
//!
//! All that is documented here keeps working in later releases.

mod blocks;
mod catalog;
mod client;
mod content;
mod device;
mod environment;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod golden;
mod kit;
mod owner;
mod pointer;
mod prefix;
mod retention;
mod ring;
mod schedule;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod siv;
mod spill;
mod text;
mod tree;
mod volume;

pub use blocks::{Omission, Progress};
pub use catalog::{DeviceId, Version};
pub use client::{
    Checked, Client, Damage, Device, Format, Input, Match, Pruned, Publication, Published, Review,
    ReviewOptions, Revision, Selection, UploadOptions, Uploaded, Usage, Usages,
};
pub use content::{File, Link, LinkKind, Totals};

pub use dhtfs_storage::BlockId;
pub use error::{Error, ErrorKind, Result, RingError, Shortage};
pub use pointer::{AnyLink, PublishedLink};
pub use retention::unusual::{Concern, ConcernKind};
pub use retention::{Policy, Verdict};
pub use ring::{ConnectOptions, NodeStatus, ReplicaCount, Status, Verdict as StatusVerdict};
pub use schedule::Backup;
pub use tree::{
    Change, Content, Directory, Entry, Excludes, Filter, Metadata, Node, Pattern, Problems,
    RestoreOptions, Restored, Timestamp,
};

/// What only the `dhtfs` command and its tests need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::blocks::{BlockSource, Pending};
    pub use crate::catalog::check_name;
    pub use crate::client::{check_label, default_names};
    pub use crate::kit::{Membership, RecoveryKit, Replaced};
    pub use crate::prefix::{MIN_PREFIX_DIGITS, NoMatch, find_by_prefix};
    pub use crate::ring::{
        Departed, DepartureError, NodeStatus, OwnNode, Probe, Ring, SettingsAnswers, Share, Status,
        Trace, Verdict, has_finished_leaving, leave, members_at,
    };
    pub use crate::text::decode_text;
    pub use crate::tree::{Browser, Kind, OpenFile, resolve, verify};
    pub use crate::volume::{Inode, OpenDirectory, Volume};
}
