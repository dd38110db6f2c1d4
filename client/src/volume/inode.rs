//! One file or directory of a volume, with all that `stat` tells of it.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use dhtfs_storage::BlockId;
use rustix::process::{getegid, geteuid};

use super::Volume;
use crate::catalog::Version;
use crate::tree::{Browser, Content, Directory, Entry, Metadata, Node, Timestamp};

/// Manifests do not say how many names a file has, so they are counted in a walk of the version.
/// It is given up beyond these limits.
const MAX_COUNTED_ENTRIES: u64 = 250_000;
const COUNTING_TIME: Duration = Duration::from_secs(5);
/// Enough to have tar, rsync and cp look for the file's other names.
const UNCOUNTED_LINKS: u32 = 2;

/// A file, directory or link in a [`Volume`].
#[derive(Clone)]
pub struct Inode {
    number: u64,
    pub(super) parent: u64,
    pub(super) place: Place,
    metadata: Metadata,
    content: Content,
    links: u32,
}

#[derive(Clone)]
pub(super) enum Place {
    Root,
    Name(Vec<u8>),
    Latest,
    /// A version's top, or something inside it.
    Stored(Arc<Tree>),
}

/// What the inodes of one version share.
pub(super) struct Tree {
    pub version: BlockId,
    top: Content,
    links: OnceLock<Option<HashMap<[u8; 16], u32>>>,
}

impl Inode {
    /// Its number.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Its mode, owner, time and attributes. Where none are stored, they are the caller's own
    /// ids and the version's time.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// What it is. The directories above the versions pass for empty ones.
    pub fn content(&self) -> &Content {
        &self.content
    }

    /// How many names it has in its version.
    pub fn links(&self) -> u32 {
        self.links
    }

    /// Whether it lies in a version, so that nothing in it can ever change.
    pub fn is_stored(&self) -> bool {
        matches!(self.place, Place::Stored(_))
    }

    pub(super) fn root() -> Self {
        let content = Content::Directory(Directory::EMPTY);
        let now = jiff::Timestamp::now();
        Self::made_up(Volume::ROOT, Place::Root, content, now)
    }

    pub(super) fn name(number: u64, newest: &Version) -> Self {
        let place = Place::Name(newest.name().as_bytes().to_vec());
        Self::made_up(
            number,
            place,
            Content::Directory(Directory::EMPTY),
            newest.time(),
        )
    }

    pub(super) fn latest(number: u64, newest: &Version) -> Self {
        let content = Content::Symlink(newest.label().into_bytes());
        Self::made_up(number, Place::Latest, content, newest.time())
    }

    pub(super) fn version(number: u64, parent: u64, version: &Version, top: Node) -> Self {
        let tree = Arc::new(Tree {
            version: version.id(),
            top: top.content.clone(),
            links: OnceLock::new(),
        });
        let bare = Self::made_up(number, Place::Stored(tree), top.content, version.time());
        let metadata = top.metadata.unwrap_or(bare.metadata);
        Self {
            parent,
            metadata,
            ..bare
        }
    }

    pub(super) fn stored(
        number: u64,
        parent: u64,
        tree: Arc<Tree>,
        entry: Entry,
        links: u32,
    ) -> Self {
        Self {
            number,
            parent,
            place: Place::Stored(tree),
            metadata: entry.metadata,
            content: entry.content,
            links,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.metadata.heap_bytes() + self.content.heap_bytes()
    }

    fn made_up(number: u64, place: Place, content: Content, time: jiff::Timestamp) -> Self {
        let metadata = Metadata {
            mode: match content {
                Content::Directory(_) => 0o755,
                Content::Symlink(_) => 0o777,
                _ => 0o644,
            },
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            mtime: Timestamp {
                seconds: time.as_second(),
                nanos: time.subsec_nanosecond().unsigned_abs(),
            },
            xattrs: Vec::new(),
        };
        let parent = Volume::ROOT;
        let links = 1;
        Self {
            number,
            parent,
            place,
            metadata,
            content,
            links,
        }
    }
}

impl Tree {
    /// How many names the hard-linked file with this key has.
    pub fn links(&self, browser: &Browser, key: [u8; 16]) -> u32 {
        let count = || {
            (self.top.totals().entries <= MAX_COUNTED_ENTRIES)
                .then(|| browser.count_links(&self.top, Instant::now() + COUNTING_TIME))?
        };
        let counts = self.links.get_or_init(count).as_ref();
        counts
            .and_then(|counts| counts.get(&key).copied())
            .unwrap_or(UNCOUNTED_LINKS)
    }
}
