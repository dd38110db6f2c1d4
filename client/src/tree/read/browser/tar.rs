//! Writes a directory as a tar archive, fetching ahead across its files.
//!
//! Headers are GNU's, whose long names are plain bytes. A pax record before one adds what that
//! cannot hold: the exact time, the extended attributes and the access control lists.

use std::collections::{HashMap, VecDeque};
use std::io::Write;

use tar::{EntryType, Header};

use super::Browser;
use super::file::ZEROS;
use crate::blocks::BlockSource;
use crate::content::extent::Extent;
use crate::content::fetcher::{Arriving, Fetcher};
use crate::content::frontier::FETCH_BYTES;
use crate::error::{Error, Result};
use crate::tree::read::walk::{Event, Trail, Walk};
use crate::tree::restore::acl;
use crate::tree::{Content, Directory, Entry, Metadata, Timestamp};

const RECORD_BYTES: u64 = 512;
/// The room for a name, and for a link's target, in a header.
const SHORT_NAME_BYTES: usize = 100;
const PAGES_AHEAD_BYTES: usize = 1 << 20;
/// For the first names of hard-linked files. Beyond it, further files are written once per name.
const LINK_TABLE_BYTES: usize = 4 << 20;

impl Browser {
    /// Writes all that is in `directory`, under the name `top`. Sockets are left out, and holes
    /// are written as zeros. After an error the archive has no end mark.
    pub fn write_tar(
        &self,
        directory: &Directory,
        top: &[u8],
        metadata: Option<&Metadata>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let source = &*self.0.source;
        let share = self.share();
        let content = Content::Directory(*directory);
        let mut queue = Queue {
            source,
            fetcher: &self.0.packs,
            pieces: VecDeque::new(),
            held: 0,
        };
        let mut trail = Trail::default();
        let mut links = Links::default();
        let mut padding = 0;
        trail.push(top);
        if let Some(metadata) = metadata {
            queue.bytes(headers(top, metadata, &content, None));
        }
        let mut walk = Walk::reading_ahead(source, &content, PAGES_AHEAD_BYTES);
        while let Some(event) = walk.next() {
            match event {
                Event::Begin(entry) if entry.content == Content::Socket => walk.skip_entry(),
                Event::Begin(entry) => {
                    trail.push(&entry.name);
                    let first = links.first_name(&entry, trail.bytes());
                    queue.bytes(headers(
                        trail.bytes(),
                        &entry.metadata,
                        &entry.content,
                        first,
                    ));
                    if first.is_some() {
                        walk.skip_entry();
                        trail.pop();
                    } else if let Content::File(file) = &entry.content {
                        padding = file.size().wrapping_neg() % RECORD_BYTES;
                    }
                }
                Event::End => {
                    trail.pop();
                    queue.push(Piece::Zeros(std::mem::take(&mut padding)), 0);
                }

                Event::Extent(Extent::Inline(bytes)) => queue.bytes(bytes),
                Event::Extent(Extent::Hole(length)) => queue.push(Piece::Zeros(length), 0),
                Event::Extent(stored) => {
                    queue.drain(share.bytes().saturating_sub(stored.length() as usize), out)?;
                    if let Some(arriving) = self.0.packs.fetch(source, &stored) {
                        let bytes = arriving.cost();
                        queue.push(Piece::Fetching(arriving), bytes);
                    }
                }
                Event::Manifest(_) => {}
                Event::Lost(_, error) => return Err(error),
            }
            queue.drain(share.bytes(), out)?;
        }
        queue.push(Piece::Zeros(2 * RECORD_BYTES), 0);
        queue.drain(0, out)?;
        out.flush().map_err(Error::Output)
    }
}

/// The next part of the archive, with the memory that each piece counts for.
struct Queue<'a> {
    source: &'a dyn BlockSource,
    fetcher: &'a Fetcher,
    pieces: VecDeque<(Piece, usize)>,
    held: usize,
}

enum Piece {
    Bytes(Vec<u8>),
    Zeros(u64),
    Fetching(Arriving),
}

impl Queue<'_> {
    fn bytes(&mut self, bytes: Vec<u8>) {
        let length = bytes.capacity();
        self.push(Piece::Bytes(bytes), length);
    }

    fn push(&mut self, piece: Piece, bytes: usize) {
        self.held += bytes + FETCH_BYTES;
        self.pieces.push_back((piece, bytes + FETCH_BYTES));
    }

    /// Writes pieces until at most `limit` bytes are held.
    fn drain(&mut self, limit: usize, out: &mut dyn Write) -> Result<()> {
        let mut write = |bytes: &[u8]| out.write_all(bytes).map_err(Error::Output);
        while self.held > limit
            && let Some((piece, bytes)) = self.pieces.pop_front()
        {
            self.held -= bytes;
            match piece {
                Piece::Bytes(bytes) => write(&bytes)?,
                Piece::Fetching(arriving) => write(&self.fetcher.open(self.source, arriving)?)?,
                Piece::Zeros(mut left) => {
                    while left > 0 {
                        let now = left.min(ZEROS.len() as u64);
                        write(&ZEROS[..now as usize])?;
                        left -= now;
                    }
                }
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Links {
    paths: HashMap<[u8; 16], Vec<u8>>,
    bytes: usize,
}

impl Links {
    /// The path under which the file that `entry` names has been written already.
    fn first_name(&mut self, entry: &Entry, path: &[u8]) -> Option<&[u8]> {
        let key = entry.file_key()?;
        if self.paths.contains_key(&key) {
            return self.paths.get(&key).map(Vec::as_slice);
        }
        if self.bytes < LINK_TABLE_BYTES {
            self.bytes += path.len() + 2 * size_of::<([u8; 16], Vec<u8>)>();
            self.paths.insert(key, path.to_vec());
        }
        None
    }
}

/// All that goes before a member's data. With `first_name`, the member is a hard link to that.
fn headers(
    path: &[u8],
    metadata: &Metadata,
    content: &Content,
    first_name: Option<&[u8]>,
) -> Vec<u8> {
    let mut header = Header::new_gnu();
    let mut path = path.to_vec();
    let (kind, size, target): (_, _, &[u8]) = match (first_name, content) {
        (Some(first), _) => (EntryType::Link, 0, first),
        (_, Content::File(file)) => (EntryType::Regular, file.size(), b""),
        (_, Content::Directory(_)) => (EntryType::Directory, 0, b""),
        (_, Content::Symlink(target)) => (EntryType::Symlink, 0, target),
        (_, Content::CharDevice { .. }) => (EntryType::Char, 0, b""),
        (_, Content::BlockDevice { .. }) => (EntryType::Block, 0, b""),
        (_, Content::Fifo | Content::Socket) => (EntryType::Fifo, 0, b""),
    };
    path.extend((kind == EntryType::Directory).then_some(b'/'));
    if let (
        Content::CharDevice { major, minor } | Content::BlockDevice { major, minor },
        Some(gnu),
    ) = (content, header.as_gnu_mut())
    {
        gnu.set_device_major(*major);
        gnu.set_device_minor(*minor);
    }
    header.set_entry_type(kind);
    header.set_size(size);
    // A reader that restores the list gets the mode from that. One that does not must not give
    // the list's mask to the group.
    header.set_mode(acl::mode_without_acl(metadata));
    header.set_uid(metadata.uid.into());
    header.set_gid(metadata.gid.into());
    header.set_mtime(metadata.mtime.seconds.try_into().unwrap_or(0));

    let mut out = Vec::new();
    let records = pax_records(metadata);
    if !records.is_empty() {
        extension(&mut out, Header::new_ustar(), EntryType::XHeader, &records);
    }
    let fields = header.as_old_mut();
    for (text, field, kind) in [
        (&path[..], &mut fields.name, EntryType::GNULongName),
        (target, &mut fields.linkname, EntryType::GNULongLink),
    ] {
        let short = &text[..text.len().min(SHORT_NAME_BYTES)];
        field[..short.len()].copy_from_slice(short);
        if short != text {
            extension(&mut out, Header::new_gnu(), kind, &[text, &[0]].concat());
        }
    }
    header.set_cksum();
    out.extend_from_slice(header.as_bytes());
    out
}

/// Appends a member that says more about the next one.
fn extension(out: &mut Vec<u8>, mut header: Header, kind: EntryType, data: &[u8]) {
    let name = b"././@LongLink";
    header.as_old_mut().name[..name.len()].copy_from_slice(name);
    header.set_entry_type(kind);
    header.set_size(data.len() as u64);
    header.set_mode(0o644);
    header.set_cksum();
    out.extend_from_slice(header.as_bytes());
    out.extend_from_slice(data);
    out.resize(out.len().next_multiple_of(RECORD_BYTES as usize), 0);
}

fn pax_records(metadata: &Metadata) -> Vec<u8> {
    let mut records = Vec::new();
    let mut add = |key: &[u8], value: &[u8]| {
        let rest = [b" ", key, b"=", value, b"\n"].concat();
        // The length counts its own digits.
        let digits = |length: usize| length.to_string().len();
        let length = rest.len() + digits(rest.len() + digits(rest.len()));
        records.extend(length.to_string().into_bytes().into_iter().chain(rest));
    };
    let Timestamp { seconds, nanos } = metadata.mtime;
    if seconds < 0 || nanos > 0 {
        let time = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
        let sign = if time < 0 { "-" } else { "" };
        let time = time.abs();
        let text = format!("{sign}{}.{:09}", time / 1_000_000_000, time % 1_000_000_000);
        add(b"mtime", text.as_bytes());
    }
    for (name, value) in &metadata.xattrs {
        let escaped = name.iter().flat_map(|byte| match byte {
            b'%' => b"%25",
            b'=' => b"%3D",
            byte => std::slice::from_ref(byte),
        });
        let key: Vec<u8> = b"SCHILY.xattr.".iter().chain(escaped).copied().collect();
        add(&key, value);
        // `tar --acls` reads only these, and clears any list that came as an attribute.
        let acl_key: &[u8] = match &name[..] {
            acl::ACCESS => b"SCHILY.acl.access",
            acl::DEFAULT => b"SCHILY.acl.default",
            _ => continue,
        };
        if let Some(text) = acl::to_text(value) {
            add(acl_key, text.as_bytes());
        }
    }
    records
}
