//! Directory trees: from the file system into manifests, and back.

mod adopt;
mod browse;
mod browser;
mod cursor;
mod diff;
mod entry;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod metadata;
mod problems;
mod queue;
mod restore;
mod store;
#[cfg(test)]
mod tests;
mod visit;
mod walk;

pub(crate) use adopt::{adopt, claim_all};
pub use browse::{list, resolve};
pub use browser::{Browser, Entries, OpenFile};
pub use diff::{Change, diff};
pub use entry::{Content, Directory, Entry, Kind, Node};
pub use metadata::{Metadata, Timestamp};
pub use problems::Problems;
pub use restore::{RestoreOptions, Restored, restore};
pub use store::{Discard, Excludes, StoreOptions, Stored, store_path};
pub use visit::{Role, Visitor, verify, visit, visit_node};
