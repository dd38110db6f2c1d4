//! Finds and lists entries, reading only the pages on the way.

use super::walk::{Event, Rows, Step};
use crate::blocks::BlockSource;
use crate::content::extent::Extent;
use crate::content::frontier::Frontier;
use crate::content::page::{PageRef, decode};
use crate::content::seal::{self, BlockRef, MAX_PLAIN_BYTES};
use crate::content::{File, Link, LinkKind};
use crate::error::{Error, Result};
use crate::tree::entry::{Content, Directory, Entry, Node, Row};
use crate::tree::metadata::Metadata;
use crate::tree::problems::shown;

const LIST_AHEAD_BYTES: usize = 8 << 20;

/// What `path` leads to inside `link`. An empty path is the top, which gets `metadata`.
/// Symbolic links are not followed.
pub fn resolve(
    source: &dyn BlockSource,
    link: &Link,
    metadata: Option<Metadata>,
    path: &[u8],
) -> Result<Node> {
    let content = open(source, link).map_err(|error| match error {
        Error::BlockAbsent { id } => Error::NoSuchLink { id },
        error => error,
    })?;
    descend(Node { metadata, content }, path, |directory, name| {
        lookup(source, directory, name)
    })
}

/// Follows `path` down from `node`, finding each name with `lookup`.
pub(super) fn descend(
    mut node: Node,
    path: &[u8],
    lookup: impl Fn(&Directory, &[u8]) -> Result<Option<Entry>>,
) -> Result<Node> {
    let names = path.split(|&byte| byte == b'/');
    for name in names.filter(|name| !matches!(*name, b"" | b".")) {
        let entry: Option<Entry> = match &node.content {
            Content::Directory(directory) => lookup(directory, name)?,
            _ => None,
        };
        node = entry
            .ok_or_else(|| Error::NoSuchPath { path: shown(path) })?
            .into();
    }
    Ok(node)
}

/// Reads a link's root page, for the length and totals that the link leaves out.
pub(crate) fn open(source: &dyn BlockSource, link: &Link) -> Result<Content> {
    let sealed = source.fetch(link.root, 0).wait()?;
    let plain = seal::open(link.root, &link.key, sealed, MAX_PLAIN_BYTES)?;
    let block = BlockRef {
        id: link.root,
        key: link.key,
        length: plain.len() as u32,
    };
    Ok(match link.kind {
        LinkKind::File => {
            let (_, totals) = decode::<Extent>(&block, &plain)?;
            if i64::try_from(totals.bytes).is_err() {
                return Err(block.malformed("a file is longer than any file can be"));
            }
            Content::File(File(Extent::Page(PageRef { block, totals })))
        }
        LinkKind::Directory => {
            let (_, totals) = decode::<Row>(&block, &plain)?;
            Content::Directory(Directory(Some(PageRef { block, totals })))
        }
    })
}

/// The entry called `name`, found by reading one page per level.
pub fn lookup(
    source: &dyn BlockSource,
    directory: &Directory,
    name: &[u8],
) -> Result<Option<Entry>> {
    let mut next = directory.0.map(Rows::top);
    while let Some(rows) = next.take() {
        let plain = rows.block().open(rows.block().fetch(source))?;
        for step in rows.steps(&plain)? {
            match step {
                Step::Event(Event::Begin(entry)) if entry.name == name => return Ok(Some(*entry)),
                Step::Rows(rows) if rows.covers(name) => next = Some(*rows),
                _ => {}
            }
        }
    }
    Ok(None)
}

/// The entries of `directory`.
pub fn list<'a>(source: &'a dyn BlockSource, directory: &Directory) -> Listing<'a> {
    Listing::new(source, Some(directory), LIST_AHEAD_BYTES)
}

/// A directory's entries in byte order. A page that cannot be read is one error in their place.
pub struct Listing<'a>(Frontier<'a, Step>);

impl<'a> Listing<'a> {
    pub(crate) fn new(source: &'a dyn BlockSource, of: Option<&Directory>, ahead: usize) -> Self {
        let top = of.and_then(|directory| directory.0).map(Rows::top);
        let steps = top
            .into_iter()
            .map(|rows| Step::Rows(Box::new(rows)))
            .collect();
        Self(Frontier::new(source, steps, ahead))
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.0.held_bytes()
    }
}

impl Iterator for Listing<'_> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        loop {
            match self.0.next()? {
                Step::Event(Event::Begin(entry)) => return Some(Ok(*entry)),
                Step::Event(Event::Lost(_, error)) => return Some(Err(error)),
                _ => {}
            }
        }
    }
}
