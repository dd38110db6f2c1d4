//! Block ids, claims, the journal and the index of a dhtfs node.

mod block;
mod claim;
mod id;
mod limits;
mod row;
mod span;

pub use block::{Block, Mismatch, Shelf};
pub use claim::{Claim, ReleaseSignature};
pub use id::{BlockId, ParseIdError};
pub use limits::{MAX_BLOCK_BYTES, MAX_CLAIMS};
pub use row::{Fingerprint, Outcome, Row, Usage, Write};
pub use span::Span;
