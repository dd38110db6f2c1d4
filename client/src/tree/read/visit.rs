//! Goes over every block that a link reaches, to mark, locate or verify it.

use std::collections::VecDeque;
use std::path::PathBuf;

use dhtfs_storage::BlockId;

use super::browse::open;
use super::walk::{Event, Trail, Walk};
use crate::blocks::{BlockSource, Progress};
use crate::content::Link;
use crate::content::fetcher::{Arriving, Fetcher, TREE_CACHE_BYTES};
use crate::error::{Error, Result};
use crate::tree::entry::{Content, Node};
use crate::tree::problems::{Problems, Reporter, as_path, shown};

const READ_AHEAD_BYTES: usize = 32 << 20;

/// What a block is to the tree that reaches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A chunk of a file, or a pack, which is shown for each of its files.
    Data,
    /// A page of a file's extents or of a directory's entries.
    Manifest,
}

/// Is shown each block, with the path of the entry that needs it. The top's path is empty.
pub trait Visitor {
    /// Asked before a manifest is fetched; `false` leaves out it and all below it.
    ///
    /// A file may hold the very bytes of a manifest, so having seen an id as [`Role::Data`] is
    /// no reason to refuse it here.
    fn descend(&mut self, _manifest: BlockId) -> bool {
        true
    }

    /// A block that is needed, whether or not it can be read. `length` is that of its plain
    /// bytes, that of the whole block for a pack, or 0 for an unreadable root.
    fn block(&mut self, path: &[u8], id: BlockId, role: Role, length: u32) -> Result<()>;

    /// A manifest cannot be read, so what it reaches is unknown. `Ok` goes on with the rest.
    fn unreadable(&mut self, path: &[u8], id: BlockId, error: Error) -> Result<()>;
}

/// Shows `visitor` all that `link` reaches. Only manifests are fetched.
pub fn visit(source: &dyn BlockSource, link: &Link, visitor: &mut dyn Visitor) -> Result<()> {
    if !visitor.descend(link.root) {
        return Ok(());
    }
    match open(source, link) {
        Ok(content) => visit_inside(source, &content, Some(link.root), visitor),
        Err(error) => {
            visitor.block(b"", link.root, Role::Manifest, 0)?;
            visitor.unreadable(b"", link.root, error)
        }
    }
}

/// Like [`visit`], from a node inside a link.
pub fn visit_node(source: &dyn BlockSource, node: &Node, visitor: &mut dyn Visitor) -> Result<()> {
    visit_inside(source, &node.content, None, visitor)
}

fn visit_inside(
    source: &dyn BlockSource,
    content: &Content,
    granted: Option<BlockId>,
    visitor: &mut dyn Visitor,
) -> Result<()> {
    let mut walk = Walk::new(source, content);
    let mut trail = Trail::default();
    while let Some(event) = walk.next_among(&mut |id| Some(id) == granted || visitor.descend(id)) {
        match event {
            Event::Begin(entry) => trail.push(&entry.name),
            Event::End => trail.pop(),
            Event::Extent(extent) => {
                if let Some((id, length)) = extent.block() {
                    visitor.block(trail.bytes(), id, Role::Data, length)?;
                }
            }
            Event::Manifest(block) => {
                visitor.block(trail.bytes(), block.id, Role::Manifest, block.length)?;
            }
            Event::Lost(id, error) => visitor.unreadable(trail.bytes(), id, error)?,
        }
    }
    Ok(())
}

/// Reads everything below `node` as a restore would, and names what could not be restored.
pub fn verify(source: &dyn BlockSource, node: &Node, progress: &dyn Progress) -> Result<Problems> {
    progress.add_total(node.content.size());
    let mut checks = Checks {
        source,
        fetcher: Fetcher::new(TREE_CACHE_BYTES),
        reporter: Reporter::new(progress),
        waiting: VecDeque::new(),
        bytes: 0,
        last_failed: None,
    };
    let mut walk = Walk::new(source, &node.content);
    let mut trail = Trail::default();
    while let Some(event) = walk.next() {
        checks.reporter.check_cancelled()?;
        match event {
            Event::Begin(entry) => {
                trail.push(&entry.name);
                if !matches!(entry.content, Content::Directory(_)) {
                    progress.file_done(as_path(trail.bytes()));
                }
            }
            Event::End => trail.pop(),
            Event::Extent(extent) => match checks.fetcher.fetch(source, &extent) {
                Some(arriving) => {
                    let path = shown(trail.bytes());
                    checks.bytes += cost(&arriving, &path);
                    checks.waiting.push_back((arriving, path));
                    checks.drain(READ_AHEAD_BYTES)?;
                }
                None => progress.advance(extent.length()),
            },
            Event::Manifest(_) => {}
            Event::Lost(_, error) => checks.fail(shown(trail.bytes()), error)?,
        }
    }
    checks.drain(0)?;
    Ok(checks.reporter.into_problems())
}

struct Checks<'a> {
    reporter: Reporter<'a>,
    source: &'a dyn BlockSource,
    fetcher: Fetcher,
    waiting: VecDeque<(Arriving, PathBuf)>,
    bytes: usize,
    last_failed: Option<PathBuf>,
}

fn cost(arriving: &Arriving, path: &std::path::Path) -> usize {
    arriving.cost() + path.as_os_str().len()
}

impl Checks<'_> {
    /// Opens the oldest blocks until at most `limit` bytes are on their way.
    fn drain(&mut self, limit: usize) -> Result<()> {
        while self.bytes > limit
            && let Some((arriving, path)) = self.waiting.pop_front()
        {
            self.reporter.check_cancelled()?;
            self.bytes -= cost(&arriving, &path);
            let length: u32 = arriving.length();
            if let Err(error) = self.fetcher.open(self.source, arriving) {
                self.fail(path, error)?;
            }
            self.reporter.progress.advance(length.into());
        }
        Ok(())
    }

    fn fail(&mut self, path: PathBuf, error: Error) -> Result<()> {
        if self.last_failed.as_ref() == Some(&path) {
            return Ok(());
        }
        self.last_failed = Some(path.clone());
        self.reporter.lost(path, error)
    }
}
