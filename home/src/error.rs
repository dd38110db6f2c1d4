//! Why a home cannot be used as asked.

use std::path::PathBuf;

use dhtfs_certs::KeyringError;
use dhtfs_certs::file::FileError;
use dhtfs_rpc::StateError;

/// A home lacks what was asked of it, or cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum HomeError {
    #[error(
        "{root:?} is in no ring yet; start one with `dhtfs upload`, or use `dhtfs join TICKET` \
         or `dhtfs key import FILE`"
    )]
    NoRing { root: PathBuf },
    #[error(
        "{root:?} was in a ring, but has no keys/credentials; go back in with `dhtfs key import \
         FILE` or `dhtfs join TICKET`, or found a new ring with `dhtfs init`"
    )]
    LostCredentials { root: PathBuf },
    #[error(
        "the node's store is gone from {store:?}; is its disk mounted? If it is lost for good, \
         make the directory {segments:?} to start with an empty one"
    )]
    LostStore { store: PathBuf, segments: PathBuf },
    #[error(
        "this home does not keep the ring's authority key; {action} on the home that founded the \
         ring, or give its recovery kit with --kit FILE"
    )]
    NoAuthority { action: &'static str },
    #[error(
        "{root:?} belongs to user {user}, who could not use it after root; run dhtfs as that \
         user, or give root a home of its own with `dhtfs key import`"
    )]
    OtherUser { root: PathBuf, user: u32 },
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Keys(#[from] KeyringError),
    #[error(transparent)]
    State(#[from] StateError),
}
