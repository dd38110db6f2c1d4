//! What can go wrong in the client, and which kind of failure each thing is.

use std::io;
use std::path::{Path, PathBuf};

use dhtfs_storage::BlockId;

/// The result of a client operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of an [`Error`]. Each has its own exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Any failure not named below.
    Other,
    /// Bad usage, a bad setting, or a malformed link or ticket.
    Usage,
    /// No such name, version, link or path.
    NotFound,
    /// Data is unreachable or damaged.
    Unavailable,
    /// Too few copies could be stored.
    TooFewCopies,
    /// The caller lacks the right, or gave a wrong passphrase.
    NotAllowed,
    /// The caller asked to stop.
    Interrupted,
}

/// A failed client operation. Paths are quoted and escaped, so a message is one line of plain text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Error {
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error("cannot read the input: {0}")]
    Input(io::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error("interrupted; the same command resumes")]
    Interrupted,
    #[error(transparent)]
    Ring(#[from] crate::ring::RingError),

    #[error("no node holds block {id}")]
    BlockAbsent { id: BlockId },
    #[error("every copy of block {id} is damaged")]
    BlockDamaged { id: BlockId },
    #[error("the holders of block {id} do not answer; check the network and `dhtfs status`")]
    BlockUnreachable { id: BlockId },
    #[error("block {id} is malformed: {reason}")]
    Malformed { id: BlockId, reason: &'static str },
    #[error("block {id} uses {what} {found}, which this dhtfs cannot read; upgrade it")]
    UnknownFormat {
        id: BlockId,
        what: &'static str,
        found: u8,
    },
    #[error("the cipher refused to seal a block")]
    Seal,

    #[error("this is not a dhtfs link")]
    NotALink,
    #[error("the link is mistyped or incomplete: {reason}; copy it again")]
    MistypedLink { reason: &'static str },
    #[error("the link has {what} {found}, which this dhtfs cannot read; upgrade it")]
    UnknownLinkFormat { what: &'static str, found: u8 },
    #[error("this ring holds nothing under that link (root block {id})")]
    NoSuchLink { id: BlockId },
    #[error("there is no {path:?} in this version")]
    NoSuchPath { path: PathBuf },

    #[error("{path:?} already exists; choose another destination or pass --overwrite")]
    Exists { path: PathBuf },
    #[error("{path:?} is a directory or a special file; name the file to write")]
    NotReplaceable { path: PathBuf },
    #[error("another download is writing to {path:?}")]
    DestinationBusy { path: PathBuf },
    #[error("{entries} entries with {bytes} bytes of data cannot fit the file system of {path:?}")]
    DoesNotFit {
        path: PathBuf,
        entries: u64,
        bytes: u64,
    },
    #[error("{path:?} is neither a file nor a directory; pipe its data to `dhtfs upload -`")]
    NotStorable { path: PathBuf },
    #[error("{path:?} is the dhtfs home, which is never stored in itself; see `dhtfs key export`")]
    SourceIsHome { path: PathBuf },
    #[error("{path:?} kept changing while it was read; the stored copy may be inconsistent")]
    Changed { path: PathBuf },
    #[error("{path:?} vanished before it could be read")]
    Vanished { path: PathBuf },
    #[error("{path:?} was not restored: {cause}")]
    NotRestored { path: PathBuf, cause: Box<Error> },
    #[error("bad exclude rule in {origin}: {reason}")]
    BadExclude { origin: String, reason: String },
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Io { .. }
            | Self::Input(_)
            | Self::Output(_)
            | Self::Thread(_)
            | Self::UnknownFormat { .. }
            | Self::Seal
            | Self::Exists { .. }
            | Self::NotReplaceable { .. }
            | Self::DestinationBusy { .. }
            | Self::DoesNotFit { .. }
            | Self::Changed { .. }
            | Self::Vanished { .. } => ErrorKind::Other,
            Self::NotALink
            | Self::MistypedLink { .. }
            | Self::UnknownLinkFormat { .. }
            | Self::NotStorable { .. }
            | Self::SourceIsHome { .. }
            | Self::BadExclude { .. } => ErrorKind::Usage,
            Self::NoSuchLink { .. } | Self::NoSuchPath { .. } => ErrorKind::NotFound,
            Self::BlockAbsent { .. }
            | Self::BlockDamaged { .. }
            | Self::BlockUnreachable { .. }
            | Self::Malformed { .. } => ErrorKind::Unavailable,
            Self::NotRestored { cause, .. } => cause.kind(),
            Self::Ring(cause) => cause.kind(),
            Self::Interrupted => ErrorKind::Interrupted,
        }
    }

    /// A failed system call; `action` completes "cannot …".
    pub fn io(action: &'static str, path: impl AsRef<Path>, cause: impl Into<io::Error>) -> Self {
        Self::Io {
            action,
            path: path.as_ref().to_owned(),
            cause: cause.into(),
        }
    }
}
