//! Upload, download, catalog, prune and check for dhtfs.

mod blocks;
pub mod content;
mod error;
pub mod ring;
pub mod tree;

pub use blocks::{BlockSink, BlockSource, Delivery, Pending, Progress};
pub use error::{Error, ErrorKind, Result};
pub use ring::Ring;
