//! Compares two stored trees without reading the subtrees that they share.

use std::cmp::Ordering;
use std::mem::discriminant;

use super::browse::Listing;
use super::walk::Trail;
use crate::blocks::BlockSource;
use crate::content::File;
use crate::content::extent::Extent;
use crate::content::frontier::MAX_HELD_BYTES;
use crate::content::pack::MAX_PACKED_BYTES;
use crate::error::Result;
use crate::tree::entry::{Content, Directory, Entry, MAX_DEPTH, Node};

const LIST_AHEAD_BYTES: usize = 2 << 20;

/// How an entry differs between two trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It is only in the new tree.
    Added,
    /// It is only in the old tree.
    Removed,
    /// Its bytes, target or device number differ.
    Modified,
    /// It became another kind of entry.
    TypeChanged,
    /// Only its mode, owner, time or attributes differ.
    Metadata,
}

/// Calls `each` with the path, change and content (the new, unless removed) of every entry that
/// differs, in name order. The top's path is empty.
///
/// Files are compared by their manifests, so equal bytes stored by two owners count as modified.
#[allow(
    clippy::type_complexity,
    reason = "an alias would hide the callback's arguments"
)]
pub fn diff(
    source: &dyn BlockSource,
    old: &Node,
    new: &Node,
    each: &mut dyn FnMut(&[u8], Change, &Content) -> Result<()>,
) -> Result<()> {
    pairs(source, old, new, &mut |path: &[u8], pair: &Pair| {
        let changed: Option<(Change, &Content)> = compare(source, pair)?;
        changed.map_or(Ok(()), |(change, content)| each(path, change, content))
    })
}

/// What an old and a new tree have at one path.
pub(super) type Pair = (Option<Node>, Option<Node>);

/// Calls `each` for every path of either tree, but for those inside equal directories.
pub(super) fn pairs(
    source: &dyn BlockSource,
    old: &Node,
    new: &Node,
    each: &mut impl FnMut(&[u8], &Pair) -> Result<()>,
) -> Result<()> {
    let mut trail = Trail::default();
    let mut levels: Vec<Level> = Vec::new();
    let mut held_above = 0;
    let mut pair = (Some(old.clone()), Some(new.clone()));
    loop {
        // A depth-first merge of the two listings, with `levels` as its stack. Equal directories
        // have equal references, and are skipped unread.
        each(trail.bytes(), &pair)?;
        let old = directory(&pair.0);
        let new = directory(&pair.1);
        if old == new {
            trail.pop();
        } else {
            let above = levels.last().map_or(0, Level::held_bytes);
            held_above += above;
            let page = old.and_then(|old| old.0).or(new.and_then(|new| new.0));
            if let Some(page) = page
                && (levels.len() > MAX_DEPTH || held_above > MAX_HELD_BYTES)
            {
                return Err(page.block.malformed("its directory lies too deep"));
            }
            levels.push(Level {
                old: Side::new(source, old)?,
                new: Side::new(source, new)?,
                above,
            });
        }

        let (old, new) = loop {
            let Some(level) = levels.last_mut() else {
                return Ok(());
            };
            match level.next()? {
                (None, None) => {
                    held_above -= level.above;
                    levels.pop();
                    trail.pop();
                }
                entries => break entries,
            }
        };
        trail.push(
            old.iter()
                .chain(&new)
                .next()
                .map_or(&[], |entry| &entry.name),
        );
        pair = (old.map(Node::from), new.map(Node::from));
    }
}

fn directory(node: &Option<Node>) -> Option<&Directory> {
    match node {
        Some(Node {
            content: Content::Directory(directory),
            ..
        }) => Some(directory),
        _ => None,
    }
}

fn compare<'a>(source: &dyn BlockSource, pair: &'a Pair) -> Result<Option<(Change, &'a Content)>> {
    let (old, new) = match pair {
        (Some(old), Some(new)) => (old, new),
        (Some(old), None) => return Ok(Some((Change::Removed, &old.content))),
        (None, new) => return Ok(new.as_ref().map(|new| (Change::Added, &new.content))),
    };
    let change = match (&old.content, &new.content) {
        (old, new) if discriminant(old) != discriminant(new) => Some(Change::TypeChanged),
        (Content::Directory(_), _) => None,
        (Content::File(old), Content::File(new)) => {
            (!same_file(source, old, new)?).then_some(Change::Modified)
        }
        (old, new) => (old != new).then_some(Change::Modified),
    };
    let metadata_differs = matches!((&old.metadata, &new.metadata), (Some(a), Some(b)) if a != b);
    Ok(change
        .or(metadata_differs.then_some(Change::Metadata))
        .map(|change| (change, &new.content)))
}

/// A link wraps even a single extent in a page, where a directory entry holds it bare.
fn same_file(source: &dyn BlockSource, old: &File, new: &File) -> Result<bool> {
    match (&old.0, &new.0) {
        _ if old.size() != new.size() => Ok(false),
        (Extent::Page(old), Extent::Page(new)) if old.block.key == new.block.key => Ok(true),
        // The link to a small file has a page with its one extent, which may be packed.
        (Extent::Page(page), Extent::Page(_)) if old.size() <= MAX_PACKED_BYTES as u64 => {
            let plain = page.block.open(page.block.fetch(source))?;
            match &page.records::<Extent>(&plain, 0)?[..] {
                [only] if !matches!(only, Extent::Page(_)) => {
                    same_file(source, &File(only.clone()), new)
                }
                _ => Ok(false),
            }
        }
        (Extent::Page(_), Extent::Page(_)) => Ok(false),
        (Extent::Page(page), bare) | (bare, Extent::Page(page)) => {
            let plain = page.block.open(page.block.fetch(source))?;
            Ok(page
                .records::<Extent>(&plain, 0)?
                .iter()
                .all(|extent| same_bytes(extent, bare)))
        }
        (old, new) => Ok(same_bytes(old, new)),
    }
}

/// A small file may lie in a page, in a block of its own or in any pack.
fn same_bytes(old: &Extent, new: &Extent) -> bool {
    match (old, new) {
        (Extent::Packed(member), Extent::Inline(bytes))
        | (Extent::Inline(bytes), Extent::Packed(member)) => member.identity.matches(bytes),
        _ => old == new || old.key().is_some_and(|key| Some(key) == new.key()),
    }
}

/// One directory of both trees.
struct Level<'a> {
    old: Side<'a>,
    new: Side<'a>,
    /// What the level above held when this one began.
    above: usize,
}

struct Side<'a> {
    listing: Listing<'a>,
    head: Option<Entry>,
}

impl Level<'_> {
    /// The next name's entries.
    fn next(&mut self) -> Result<(Option<Entry>, Option<Entry>)> {
        let order = match (&self.old.head, &self.new.head) {
            (Some(old), Some(new)) => old.name.cmp(&new.name),
            _ => Ordering::Equal,
        };
        let old = if order.is_le() {
            self.old.take()?
        } else {
            None
        };
        let new = if order.is_ge() {
            self.new.take()?
        } else {
            None
        };
        Ok((old, new))
    }

    fn held_bytes(&self) -> usize {
        self.old.held_bytes() + self.new.held_bytes()
    }
}

impl<'a> Side<'a> {
    fn new(source: &'a dyn BlockSource, directory: Option<&Directory>) -> Result<Self> {
        let mut listing = Listing::new(source, directory, LIST_AHEAD_BYTES);
        Ok(Self {
            head: listing.next().transpose()?,
            listing,
        })
    }

    fn take(&mut self) -> Result<Option<Entry>> {
        Ok(std::mem::replace(
            &mut self.head,
            self.listing.next().transpose()?,
        ))
    }

    fn held_bytes(&self) -> usize {
        self.listing.held_bytes() + self.head.as_ref().map_or(0, Entry::heap_bytes)
    }
}
