//! Upload, download, catalog, prune and check for dhtfs.

mod blocks;
mod error;
pub mod ring;

pub use blocks::{BlockSink, BlockSource, Delivery, Pending, Progress};
pub use error::{Error, ErrorKind, Result};
pub use ring::Ring;
