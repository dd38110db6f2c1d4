//! What can go wrong in the client, and which kind of failure each thing is.

mod kind;
mod ring;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use dhtfs_storage::BlockId;

pub use self::kind::ErrorKind;
pub use self::ring::{RingError, Shortage};
use crate::catalog::DeviceId;

/// The result of a client operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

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
    Ring(#[from] RingError),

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
    #[error("nothing was stored, since it could not be read back: {reason}")]
    Unreadable { reason: &'static str },
    #[error(
        "{path:?} has too many large directories inside each other to be read back; exclude it"
    )]
    TooNested { path: PathBuf },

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

    #[error("this is a published link, which has to be followed first")]
    NotAFixedLink,
    #[error("nothing is published under that link in this ring")]
    NotPublished,
    #[error("the published link has been withdrawn by its owner")]
    Withdrawn,
    #[error("too few holders of the published link answer to find it; see `dhtfs status`")]
    PointerUnreachable,
    #[error("too few holders of the label answer to change it; see `dhtfs status`")]
    LabelUnreachable,
    #[error("that cannot be a label: {reason}")]
    BadLabel { reason: &'static str },
    #[error("nothing is published as {label:?}; `dhtfs publish --list` lists the labels")]
    NoSuchLabel { label: String },
    #[error("only a regular file or a directory can be published")]
    NotPublishable,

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
    #[error("bad pattern {pattern:?}: {reason}")]
    BadPattern { pattern: String, reason: String },
    #[error("{title:?} is not a directory")]
    NotADirectory { title: OsString },
    #[error("nothing in {title:?} is included; `dhtfs find` shows where a file is")]
    NothingIncluded { title: OsString },
    #[error("a link has no versions; give NAME or NAME/path")]
    NoVersions,
    #[error("that version is not listed; it may have been removed")]
    NoSuchRecord,
    #[error("{path:?} cannot be read in full: {cause}")]
    NotRead { path: PathBuf, cause: Box<Error> },

    #[error(transparent)]
    File(#[from] dhtfs_certs::file::FileError),
    #[error(transparent)]
    State(#[from] dhtfs_rpc::StateError),
    #[error(transparent)]
    Keyring(#[from] dhtfs_certs::KeyringError),
    #[error(transparent)]
    Endpoint(#[from] dhtfs_rpc::EndpointError),
    #[error(transparent)]
    Crypto(#[from] dhtfs_certs::CryptoError),

    #[error("{name:?} cannot be a name: {reason}; choose one with --name")]
    BadName {
        name: OsString,
        reason: &'static str,
    },
    #[error("nothing is stored under the name {name:?}; `dhtfs ls` lists the names")]
    NoSuchName { name: OsString },
    #[error("that is a path; give the name under which it is stored, as `dhtfs ls` lists it")]
    PathForName,
    #[error("{name:?} has no version {label:?}; `dhtfs versions` lists them")]
    NoSuchVersion { name: OsString, label: String },
    #[error("{name:?} has several such versions; choose among {}", labels.join(", "))]
    TiedVersions { name: OsString, labels: Vec<String> },
    #[error(
        "{target:?} is a name, and also a version of another; add @all for the name, or write the version with a leading 0"
    )]
    NameOrVersion { target: OsString },
    #[error("only a NAME or NAME@VERSION can be removed, not a link or a path inside")]
    NotRemovable,
    #[error("{title:?} is not a regular file; see `dhtfs ls` and `dhtfs download`")]
    NotAFile { title: OsString },
    #[error("too few holders of the catalog answer to be sure, but it seems that {0}")]
    StaleCatalog(Box<Error>),
    #[error(
        "too few holders of the catalog answer to know all the versions, or one lists a record that cannot be read; see `dhtfs status`"
    )]
    PartialCatalog,
    #[error(
        "this device was retired or copied during the upload, so there is no version; upload again"
    )]
    Superseded,
    #[error("this home was copied, restored or retired, so it goes on as a new device")]
    NewDevice,
    #[error(
        "this upload keeps to the slower format 1, since the host {host:?} still backs up with an older dhtfs; upgrade it, run `dhtfs devices retire {device:.8}` if it is gone, or pass --format 2"
    )]
    OldDevice { host: OsString, device: DeviceId },
    #[error(
        "this is {title:?} from the host {host:?}{}; the name is also used for another source, see `dhtfs versions`",
        path.as_ref().map_or(String::new(), |path| format!(", made of {path:?}"))
    )]
    SharedName {
        title: OsString,
        host: OsString,
        path: Option<PathBuf>,
    },
    #[error(
        "{title:?} came from another device with this host name, and `dhtfs forget` takes both for one machine; if they are two, give each its own --host"
    )]
    SharedHost { title: OsString },
    #[error("this is {title:?}, but {other:?} is later by the clock and may be the newer one")]
    MayNotBeNewest { title: OsString, other: OsString },
    #[error(
        "{title:?} is partial: its upload could not read {skipped} of the entries whole; an earlier version may have them"
    )]
    PartialVersion { title: OsString, skipped: u64 },
    #[error(
        "{title:?} came back after its device was retired, so parts may be gone; `dhtfs prune` records it anew if it is whole"
    )]
    VoidVersion { title: OsString },
    #[error("{title:?} came back after its device was retired; it is whole, and is recorded anew")]
    Recovered { title: OsString },
    #[error(
        "{title:?} came back after its device was retired, but cannot be recorded anew: {cause}; what is left of it stays until you `dhtfs rm` it"
    )]
    NotRecovered { title: OsString, cause: Box<Error> },
    #[error("{consequence}: {cause}")]
    Within {
        consequence: &'static str,
        cause: Box<Error>,
    },

    #[error("this policy keeps nothing; give a --keep-… option above zero, or use `dhtfs rm`")]
    EmptyPolicy,
    #[error("nothing was released, since catalog record {id} needs a newer dhtfs; upgrade it")]
    UnknownRecord { id: BlockId },
    #[error(
        "nothing was released, since a manifest of {title:?} cannot be read: {cause}; if it is lost, `dhtfs rm` that version or withdraw that label"
    )]
    Unmarkable { title: OsString, cause: Box<Error> },
    #[error(
        "nothing of device {device:.8} was released, since its last upload of {name:?} cannot be read: {cause}; run `dhtfs prune` there, or `dhtfs devices retire {device:.8}` if it is lost"
    )]
    UnmarkablePin {
        device: DeviceId,
        name: OsString,
        cause: Box<Error>,
    },
    #[error("no node took the releases; see `dhtfs status`")]
    NoNodePruned,
    #[error("no device's id starts with {prefix:?}; `dhtfs devices` lists them")]
    NoSuchDevice { prefix: String },
    #[error("{prefix:?} is too short to name one device; give more digits")]
    VagueDevice { prefix: String },

    #[error("{home:?} is in no ring yet; see `dhtfs init` and `dhtfs join`")]
    NoRing { home: PathBuf },
    #[error(
        "{path:?} is missing, and this home's files cannot be found without it; restore it with `dhtfs key import FILE` and your recovery kit, or give those files up with `dhtfs key export FILE --new-owner`"
    )]
    LostOwner { path: PathBuf },
    #[error("{home:?} has another owner, which may have files stored; import into a new --home")]
    OtherOwner { home: PathBuf },
    #[error("{title:?} has too many entries to be compared with the version before it")]
    TooLargeToCompare { title: OsString },
    #[error("the label was changed from elsewhere at the same time, and that change counts")]
    LabelOvertaken,
    #[error("a change to the label {label:?} is unfinished; publish or withdraw it again")]
    LabelUnfinished { label: String },
    #[error(
        "too few holders of the published link answer to be sure that publication {number} is its latest"
    )]
    PointerMayBeStale { number: u64 },
    #[error(
        "no node that answers has publication {number} of the link, which this home has seen and goes on using"
    )]
    PointerOnlyHere { number: u64 },
    #[error("the file is not a usable recovery kit: {reason}")]
    BadKit { reason: &'static str },
    #[error(
        "the recovery kit has format version {found}, which this dhtfs cannot read; upgrade it"
    )]
    UnknownKitFormat { found: u8 },
    #[error(
        "this home is locked, and lacks the key for that; give the recovery kit with --kit FILE"
    )]
    Locked,
    #[error(
        "this locked home was copied, restored or shut out, or another has used its key, so it needs the recovery kit once: run `dhtfs key lock KIT`"
    )]
    NeedsKit,
    #[error("this home is locked; use `dhtfs key unlock KIT`, or import with --locked")]
    ImportWouldUnlock,
    #[error("an upload is running on this home; try again when it has ended")]
    UploadRunning,
    #[error("this kit is not the one for this home: {reason}")]
    WrongKit { reason: &'static str },
    #[error("{title:?} is not from device {device:.8}, nor from before it was locked")]
    NotOfDevice { title: OsString, device: DeviceId },
    #[error(
        "nothing of device {device:.8} was released, since {title:?} cannot be read: {cause}; if it is junk, `dhtfs rm` it"
    )]
    UnmarkablePending {
        device: DeviceId,
        title: OsString,
        cause: Box<Error>,
    },
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error("the passphrase is empty; a kit opens all your files, so give it one")]
    EmptyPassphrase,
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
            | Self::Unreadable { .. }
            | Self::TooNested { .. }
            | Self::File(_)
            | Self::State(_)
            | Self::Keyring(_)
            | Self::Endpoint(_)
            | Self::Crypto(_)
            | Self::Superseded
            | Self::NewDevice
            | Self::OldDevice { .. }
            | Self::SharedName { .. }
            | Self::SharedHost { .. }
            | Self::MayNotBeNewest { .. }
            | Self::PartialVersion { .. }
            | Self::VoidVersion { .. }
            | Self::Recovered { .. }
            | Self::UnknownRecord { .. }
            | Self::NoRing { .. }
            | Self::UploadRunning
            | Self::LostOwner { .. }
            | Self::Exists { .. }
            | Self::NotReplaceable { .. }
            | Self::DestinationBusy { .. }
            | Self::DoesNotFit { .. }
            | Self::Changed { .. }
            | Self::TooLargeToCompare { .. }
            | Self::LabelOvertaken
            | Self::LabelUnfinished { .. }
            | Self::Vanished { .. } => ErrorKind::Other,
            Self::NotALink
            | Self::NotAFixedLink
            | Self::BadLabel { .. }
            | Self::NotPublishable
            | Self::MistypedLink { .. }
            | Self::UnknownLinkFormat { .. }
            | Self::NotStorable { .. }
            | Self::SourceIsHome { .. }
            | Self::BadName { .. }
            | Self::TiedVersions { .. }
            | Self::NameOrVersion { .. }
            | Self::NotRemovable
            | Self::NotAFile { .. }
            | Self::EmptyPolicy
            | Self::VagueDevice { .. }
            | Self::OtherOwner { .. }
            | Self::BadKit { .. }
            | Self::UnknownKitFormat { .. }
            | Self::EmptyPassphrase
            | Self::ImportWouldUnlock
            | Self::NotOfDevice { .. }
            | Self::BadPattern { .. }
            | Self::NotADirectory { .. }
            | Self::NoVersions
            | Self::BadExclude { .. } => ErrorKind::Usage,
            Self::NoSuchName { .. }
            | Self::PathForName
            | Self::NoSuchVersion { .. }
            | Self::NoSuchDevice { .. }
            | Self::NoSuchLink { .. }
            | Self::NotPublished
            | Self::Withdrawn
            | Self::NoSuchLabel { .. }
            | Self::NothingIncluded { .. }
            | Self::NoSuchRecord
            | Self::NoSuchPath { .. } => ErrorKind::NotFound,
            Self::BlockAbsent { .. }
            | Self::BlockDamaged { .. }
            | Self::BlockUnreachable { .. }
            | Self::StaleCatalog(_)
            | Self::PartialCatalog
            | Self::PointerUnreachable
            | Self::PointerMayBeStale { .. }
            | Self::PointerOnlyHere { .. }
            | Self::NoNodePruned
            | Self::Malformed { .. } => ErrorKind::Unavailable,
            Self::LabelUnreachable => ErrorKind::TooFewCopies,
            Self::WrongPassphrase | Self::Locked | Self::NeedsKit | Self::WrongKit { .. } => {
                ErrorKind::NotAllowed
            }
            Self::NotRestored { cause, .. }
            | Self::NotRead { cause, .. }
            | Self::Unmarkable { cause, .. }
            | Self::UnmarkablePin { cause, .. }
            | Self::UnmarkablePending { cause, .. }
            | Self::NotRecovered { cause, .. }
            | Self::Within { cause, .. } => cause.kind(),
            Self::Ring(cause) => cause.kind(),
            Self::Interrupted => ErrorKind::Interrupted,
        }
    }

    /// Whether a file on this machine could not be used, as on a disk that is full or read-only.
    pub(crate) fn is_local_io(&self) -> bool {
        matches!(
            self,
            Self::Io { .. } | Self::File(_) | Self::State(dhtfs_rpc::StateError::File(_))
        )
    }

    /// This error, as the reason for `consequence`.
    pub(crate) fn within(self, consequence: &'static str) -> Self {
        Self::Within {
            consequence,
            cause: Box::new(self),
        }
    }

    /// A failed system call; `action` completes "cannot …".
    #[doc(hidden)]
    pub fn io(action: &'static str, path: impl AsRef<Path>, cause: impl Into<io::Error>) -> Self {
        Self::Io {
            action,
            path: path.as_ref().to_owned(),
            cause: cause.into(),
        }
    }
}
