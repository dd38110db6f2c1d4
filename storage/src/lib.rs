//! Block ids, claims, the journal and the index of a dhtfs node.
//!
//! A [`Store`] appends every change to a journal and fsyncs it before anyone can see it. The index
//! only makes the journal searchable, and is rebuilt from it whenever it is in doubt. The crate is
//! synchronous and knows no network. `docs/format-store.md` describes the files.

mod account;
mod block;
mod checkpoint;
mod claim;
mod clock;
mod disk;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod id;
mod index;
mod journal;
mod limits;
mod row;
mod space;
mod span;
mod store;

pub use account::{Account, Charge};
pub use block::{Block, Keyspace, Mismatch};
pub use claim::{Claim, ReleaseSignature};
pub use disk::{DirectoryWatch, FakeDisk, is_index_damage};
pub use error::{Error, Result};
pub use id::{BlockId, IdPrefix, ParseIdError};
pub use limits::{MAX_ACCOUNTS, MAX_BLOCK_BYTES, MAX_CLAIMS};
pub use row::{Fingerprint, Outcome, Row, Usage, Write};
pub use span::Span;
pub use store::{Options, Scrubbed, Store};

/// The same as [`Keyspace`].
#[deprecated(note = "renamed to `Keyspace`")]
pub type Shelf = Keyspace;
