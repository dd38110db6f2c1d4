//! One version of a name, as the catalog lists it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use dhtfs_storage::BlockId;
use jiff::Timestamp;

use super::DeviceId;
use super::entry::Upload;
use super::index::PUBLICATION;
use super::names::is_default_name;
use crate::content::{Link, LinkKind};

/// The digits of [`Version::id`] that tell tied versions apart. Those before them are the
/// catalog's address, the same in every record.
const TAG: std::ops::Range<usize> = 32..40;

/// A file or tree as one upload stored it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub(crate) id: BlockId,
    pub(crate) device: DeviceId,
    pub(crate) upload: std::sync::Arc<Upload>,
    /// Whether another version that is shown has the same counter.
    pub(crate) tied: bool,
    /// Whether its device may have missed earlier versions: some other record has the same counter.
    pub(crate) forked: bool,
    /// Whether its device has added to its series both before and after another device did.
    pub(crate) takes_turns: bool,
    /// Whether a closed record voids it, so that nothing vouches for its blocks.
    pub(crate) void: bool,
    /// Whether it is void, or records a void version anew.
    pub(crate) recovered: bool,
    /// Whether a locked device signed it, and the owner has not accepted it.
    pub(crate) pending: bool,
}

/// What a version is a backup of. Retention judges each series on its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Series {
    name: OsString,
    host: OsString,
    /// `None` where the user chose the name, and so has said what belongs together.
    source: Option<PathBuf>,
}

impl Version {
    /// The id of its record.
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// The name that it is a version of.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(&self.upload.name)
    }

    /// Its place among the versions of its name, from 1. Devices that upload at the same moment
    /// can take the same one.
    pub fn counter(&self) -> u64 {
        self.upload.counter
    }

    /// What follows `NAME@`: the counter, and a tag if another version shares that.
    pub fn label(&self) -> String {
        if self.tied {
            format!("{}-{}", self.counter(), self.tag())
        } else {
            self.counter().to_string()
        }
    }

    /// `NAME@VERSION`, or for what a label keeps, `label LABEL`.
    pub fn title(&self) -> OsString {
        if let [PUBLICATION, label @ ..] = &self.upload.name[..] {
            return OsStr::from_bytes(&[b"label ", label].concat()).into();
        }
        let mut title = self.name().to_owned();
        title.push(format!("@{}", self.label()));
        title
    }

    /// The link to its contents.
    pub fn link(&self) -> Link {
        self.upload.link
    }

    /// The total size of its files.
    pub fn bytes(&self) -> u64 {
        self.upload.bytes
    }

    /// How many entries it has that are not directories.
    pub fn files(&self) -> u64 {
        self.upload.files
    }

    /// How many entries could not be read, or changed while they were.
    pub fn skipped(&self) -> u64 {
        self.upload.skipped
    }

    /// Whether it is an empty file, or a tree with nothing but directories.
    pub fn is_empty(&self) -> bool {
        match self.link().kind() {
            LinkKind::File => self.bytes() == 0,
            LinkKind::Directory => self.files() == 0,
        }
    }

    /// Whether it came to light only after its device had been retired and given up on. Until
    /// [`prune`](crate::Client::prune) has recorded it anew, parts of it may be gone.
    pub fn is_recovered(&self) -> bool {
        self.recovered
    }

    /// Whether it came from a locked home, and the owner has not yet [accepted](crate::Client::review)
    /// it. It can be read, but retention neither counts nor removes it.
    pub fn is_pending(&self) -> bool {
        self.pending
    }

    /// Whether it is [recovered](Self::is_recovered) and not yet recorded anew.
    #[doc(hidden)]
    pub fn is_void(&self) -> bool {
        self.void
    }

    /// Whether it is empty beside `earlier`, or almost: under a twentieth of the bytes, or at most
    /// a quarter of both bytes and files. A bare mount point and a dump that broke off look like
    /// this.
    pub(crate) fn is_shrunk_from(&self, earlier: &Self) -> bool {
        let has_few_bytes = self.bytes() < earlier.bytes().div_ceil(20);
        let has_little = self.files() <= earlier.files() / 4 && self.bytes() <= earlier.bytes() / 4;
        !earlier.is_empty() && (self.is_empty() || has_few_bytes || has_little)
    }

    /// Whether its upload seems to have missed what that of `earlier` could read. One skipped entry
    /// may be a whole directory, so a partial version that is a tenth smaller counts as well.
    pub(crate) fn has_skipped_more_than(&self, earlier: &Self) -> bool {
        let is_less = |now: u64, before: u64| now < before - before / 10;
        let is_smaller =
            is_less(self.files(), earlier.files()) || is_less(self.bytes(), earlier.bytes());
        self.skipped() > earlier.skipped() || (self.skipped() > 0 && is_smaller)
    }

    pub(crate) fn series(&self) -> Series {
        let source = self
            .path()
            .filter(|path| is_default_name(self.name(), path));
        Series {
            name: self.name().to_owned(),
            host: self.host().to_owned(),
            source: source.map(Path::to_owned),
        }
    }

    /// Whether both record one upload, whichever devices signed them.
    pub(crate) fn is_same_upload(&self, other: &Self) -> bool {
        let identity = |it: &Self| (it.counter(), it.link(), it.time());
        identity(self) == identity(other) && self.name() == other.name()
    }

    /// When the upload began, by the clock of its device.
    pub fn time(&self) -> Timestamp {
        let nanos = self.upload.nanos.min(999_999_999) as i32;
        Timestamp::new(self.upload.seconds, nanos).unwrap_or_default()
    }

    /// The device that uploaded it.
    pub fn device(&self) -> DeviceId {
        self.device
    }

    /// That device's host name.
    pub fn host(&self) -> &OsStr {
        OsStr::from_bytes(&self.upload.host)
    }

    /// Where it was read from, unless that was a stream.
    pub fn path(&self) -> Option<&Path> {
        let path = Path::new(OsStr::from_bytes(&self.upload.path));
        (!self.upload.path.is_empty()).then_some(path)
    }

    pub(crate) fn tag(&self) -> String {
        self.id.to_string()[TAG].to_owned()
    }

    /// The roots of all the blocks that it needs.
    pub(crate) fn roots(&self) -> impl Iterator<Item = Link> {
        self.upload.roots()
    }
}
