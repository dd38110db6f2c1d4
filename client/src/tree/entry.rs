//! A directory's manifest: its entries, sorted by name.

use dhtfs_storage::BlockId;
use sha2::{Digest, Sha256};

use super::metadata::Metadata;
use crate::content::extent::{Extent, MAX_INLINE_BYTES};
use crate::content::layout::{Flaw, Input, put_bytes, put_number};
use crate::content::page::{FIRST_VERSION, PageRef, Record};
use crate::content::seal::BlockRef;
use crate::content::{File, Totals};

/// Directories lie at most this far below the top of a tree.
pub(super) const MAX_DEPTH: usize = 16_384;
/// Enough for 255 characters of any file system, in UTF-8.
pub(super) const MAX_NAME_BYTES: usize = 1024;

const PAGE: u8 = 0;
const FILE: u8 = 1;
const DIRECTORY: u8 = 2;
const SYMLINK: u8 = 3;
const FIFO: u8 = 4;
const SOCKET: u8 = 5;
const CHAR_DEVICE: u8 = 6;
const BLOCK_DEVICE: u8 = 7;

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes but `/` and NUL; never empty, `.` or `..`.
    pub name: Vec<u8>,
    /// Its permissions, owner, time and attributes.
    pub metadata: Metadata,
    /// What it is.
    pub content: Content,
    /// Entries that agree in this, their metadata and their content are hard links to one file.
    pub hard_link: Option<u64>,
}

/// What a link, or a path inside one, leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    /// Missing for the top of a bare link, which depends on content alone.
    pub metadata: Option<Metadata>,
    /// What it is.
    pub content: Content,
}

/// The kind of an entry, and what is stored for that kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A regular file.
    File(File),
    /// A directory.
    Directory(Directory),
    /// A symbolic link and its target.
    Symlink(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// The name of a Unix socket.
    Socket,
    /// A character device.
    CharDevice {
        /// The driver's number.
        major: u32,
        /// The unit's number.
        minor: u32,
    },
    /// A block device.
    BlockDevice {
        /// The driver's number.
        major: u32,
        /// The unit's number.
        minor: u32,
    },
}

/// What [`Content`] is, without what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is described in `Content`")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A stored directory. An empty one needs no page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Directory(pub(super) Option<PageRef>);

impl Directory {
    pub(crate) const EMPTY: Self = Self(None);

    /// How much lies below it.
    pub fn totals(&self) -> Totals {
        self.0.map(|page| page.totals).unwrap_or_default()
    }
}

impl Content {
    /// The size of a file, or of all files below a directory; otherwise 0.
    pub fn size(&self) -> u64 {
        self.totals().bytes
    }

    /// What kind of entry it is.
    #[doc(hidden)]
    pub fn kind(&self) -> Kind {
        match self {
            Self::File(_) => Kind::File,
            Self::Directory(_) => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
            Self::CharDevice { .. } => Kind::CharDevice,
            Self::BlockDevice { .. } => Kind::BlockDevice,
        }
    }

    /// A hash that differs for different content, and shows none of its keys.
    #[doc(hidden)]
    pub fn digest(&self) -> [u8; 16] {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        short_hash(&bytes)
    }

    /// How much it holds, counting the entry itself too.
    pub fn totals(&self) -> Totals {
        let one = Totals {
            entries: 1,
            files: 1,
            ..Totals::default()
        };
        match self {
            Self::File(file) => one.plus(file.0.totals()),
            Self::Directory(directory) => Totals { files: 0, ..one }.plus(directory.totals()),
            _ => one,
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match self {
            Self::File(file) => file.0.heap_bytes(),
            Self::Symlink(target) => target.len(),
            _ => 0,
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::File(file) => {
                out.push(FILE);
                file.0.write(out);
            }
            Self::Directory(directory) => {
                out.push(DIRECTORY);
                write_page(directory.0.as_ref(), out);
            }
            Self::Symlink(target) => {
                out.push(SYMLINK);
                put_bytes(out, target);
            }
            Self::Fifo => out.push(FIFO),
            Self::Socket => out.push(SOCKET),
            Self::CharDevice { major, minor } | Self::BlockDevice { major, minor } => {
                let is_char = matches!(self, Self::CharDevice { .. });
                out.push(if is_char { CHAR_DEVICE } else { BLOCK_DEVICE });
                put_number(out, *major);
                put_number(out, *minor);
            }
        }
    }

    fn read(kind: u8, input: &mut Input) -> Result<Self, Flaw> {
        Ok(match kind {
            FILE => Self::File(File(Extent::read(input)?)),
            DIRECTORY => Self::Directory(Directory(read_page(input)?)),
            SYMLINK => Self::Symlink(input.bytes()?.to_vec()),
            FIFO => Self::Fifo,
            SOCKET => Self::Socket,
            CHAR_DEVICE => Self::CharDevice {
                major: input.number()?,
                minor: input.number()?,
            },
            BLOCK_DEVICE => Self::BlockDevice {
                major: input.number()?,
                minor: input.number()?,
            },
            _ => return Err("an entry is of a kind that only a newer dhtfs knows"),
        })
    }
}

impl Entry {
    /// What the names of one hard-linked file share. It covers content and metadata too, so a
    /// file that changed between the reading of two of its names gives each what was stored for it.
    pub(crate) fn file_key(&self) -> Option<[u8; 16]> {
        let is_linkable = |_: &u64| self.content.kind() != Kind::Directory;
        let mut bytes = self.hard_link.filter(is_linkable)?.to_le_bytes().to_vec();
        // Two names of a small file may have been stored on different nights, and in different ways.
        match &self.content {
            Content::File(File(Extent::Inline(plain))) => {
                bytes.extend(&BlockId::of(plain).as_bytes()[..16])
            }
            Content::File(File(Extent::Packed(member)))
                if member.identity.length as usize <= MAX_INLINE_BYTES =>
            {
                bytes.extend(member.identity.digest)
            }
            Content::File(File(Extent::Packed(member))) => bytes.extend(member.identity.key),
            Content::File(File(Extent::Chunk(block))) => bytes.extend(block.key),
            content => content.write(&mut bytes),
        }
        self.metadata.write(&mut bytes);
        Some(short_hash(&bytes))
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.name.len() + self.metadata.heap_bytes() + self.content.heap_bytes()
    }
}

impl From<Entry> for Node {
    fn from(entry: Entry) -> Self {
        Self {
            metadata: Some(entry.metadata),
            content: entry.content,
        }
    }
}

/// A record of a directory page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Row {
    Entry(Entry),
    /// The entries from `first` up to the next row's name.
    Page {
        first: Vec<u8>,
        page: PageRef,
    },
}

impl Record for Row {
    const KIND: u8 = 1;

    fn for_page(first: Vec<u8>, page: PageRef) -> Self {
        Self::Page { first, page }
    }

    fn name(&self) -> &[u8] {
        match self {
            Self::Entry(entry) => &entry.name,
            Self::Page { first, .. } => first,
        }
    }

    fn totals(&self) -> Totals {
        match self {
            Self::Entry(entry) => entry.content.totals(),
            Self::Page { page, .. } => page.totals,
        }
    }

    fn version(&self) -> u8 {
        match self {
            Self::Entry(Entry {
                content: Content::File(file),
                ..
            }) => file.0.version(),
            _ => FIRST_VERSION,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        put_bytes(out, self.name());
        match self {
            Self::Entry(entry) => {
                entry.content.write(out);
                entry.metadata.write(out);
                put_number(out, entry.hard_link.unwrap_or(0));
            }
            Self::Page { page, .. } => {
                out.push(PAGE);
                write_page(Some(page), out);
            }
        }
    }

    fn read(input: &mut Input) -> Result<Self, Flaw> {
        let name = input.bytes()?.to_vec();
        let content = match input.byte()? {
            PAGE => {
                return Ok(Self::for_page(
                    name,
                    read_page(input)?.ok_or("a page is empty")?,
                ));
            }
            kind => Content::read(kind, input)?,
        };
        let metadata = Metadata::read(input)?;
        let hard_link = Some(input.number()?).filter(|&group| group != 0);
        Ok(Self::Entry(Entry {
            name,
            metadata,
            content,
            hard_link,
        }))
    }

    fn check(&self, previous: Option<&Self>) -> Result<(), Flaw> {
        let name = self.name();
        let is_special = matches!(name, b"" | b"." | b"..");
        if is_special || name.len() > MAX_NAME_BYTES || name.contains(&b'/') || name.contains(&0) {
            return Err("an entry has a name that no file can have");
        }
        if previous.is_some_and(|previous| previous.name() >= name) {
            return Err("its names are repeated or out of order");
        }
        Ok(())
    }
}

fn short_hash(bytes: &[u8]) -> [u8; 16] {
    let hash = Sha256::digest(bytes);
    std::array::from_fn(|at| hash[at])
}

fn write_page(page: Option<&PageRef>, out: &mut Vec<u8>) {
    let Some(PageRef { block, totals }) = page else {
        return put_number(out, 0u64);
    };
    for total in [totals.entries, totals.files, totals.bytes, totals.data] {
        put_number(out, total);
    }
    block.write(out);
}

fn read_page(input: &mut Input) -> Result<Option<PageRef>, Flaw> {
    let entries = input.number()?;
    if entries == 0 {
        return Ok(None);
    }
    let files = input.number()?;
    let bytes = input.number()?;
    let data = input.number()?;
    let totals = Totals {
        entries,
        files,
        bytes,
        data,
    };
    Ok(Some(PageRef {
        block: BlockRef::read(input)?,
        totals,
    }))
}
