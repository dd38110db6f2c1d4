//! A file's bytes as sealed blocks, and back. `docs/format.md` specifies the result.

mod chunk;
pub(crate) mod extent;
pub(crate) mod fetcher;
pub(crate) mod frontier;
pub(crate) mod layout;
pub(crate) mod link;
#[cfg(test)]
pub(crate) mod memory;
pub(crate) mod pack;
pub(crate) mod page;
pub(crate) mod read;
pub(crate) mod seal;
pub(crate) mod sealing;
#[cfg(test)]
mod tests;
pub(crate) mod write;

pub(crate) use chunk::{Chunker, Piece, is_zero};
pub use extent::File;
pub use link::{Link, LinkKind};
pub use page::Totals;
pub use read::read_range;
pub use seal::Convergence;
pub use write::store_reader;
