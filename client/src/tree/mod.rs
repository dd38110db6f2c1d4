//! Directory trees: from the file system into manifests, and back.

mod adopt;
mod cursor;
mod entry;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod metadata;
mod problems;
mod queue;
mod read;
mod restore;
mod store;
#[cfg(test)]
mod tests;

pub use self::read::browse::{list, resolve};
pub use self::read::browser::{Browser, Entries, OpenFile};
pub use self::read::diff::{Change, diff};
pub use self::read::filter::Filter;
pub(crate) use self::read::filter::for_each_entry;
pub(crate) use self::read::overlap::{Lost, lost};
pub use self::read::search::Pattern;
pub(crate) use self::read::search::{Found, Search};
pub(crate) use self::read::tops::Tops;
pub use self::read::visit::{Role, Visitor, verify, visit, visit_node};
pub(crate) use adopt::{adopt, claim_all};
pub use entry::{Content, Directory, Entry, Kind, Node};
pub use metadata::{Metadata, Timestamp};
pub use problems::Problems;
pub(crate) use problems::Reporter;
pub use restore::{RestoreOptions, Restored, restore};
pub use store::{Discard, Excludes, StoreOptions, Stored, store_path};
pub(crate) use store::{Previous, index_path, store_stream};
