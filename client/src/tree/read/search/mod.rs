//! Looks for a pattern in many versions of a tree at once.
//!
//! Each distinct page is fetched once and summarised. The summaries of all versions are then merged by
//! path, so a subtree that many versions share is gone through once.

mod pattern;
mod summaries;

use std::collections::BTreeMap;

use dhtfs_storage::BlockId;

pub use self::pattern::Pattern;
use self::summaries::{Lead, Summaries};
use super::walk::Trail;
use crate::blocks::{BlockSource, Progress};
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Scratch};
use crate::tree::entry::Directory;

/// What a search has come upon at one path.
pub(crate) enum Found {
    Match {
        /// The positions, in order, of the trees that have it.
        trees: Vec<usize>,
        /// Its size and kind in the last of those.
        bytes: u64,
        is_directory: bool,
    },
    /// A page of this directory cannot be read. `tree` is the last that has the page.
    Unread { tree: usize, cause: Error },
}

pub(crate) struct Search<'a> {
    pattern: &'a Pattern,
    progress: &'a dyn Progress,
    summaries: Summaries<'a>,
    /// The top pages of directories with no name below them that could match anywhere.
    barren: BlockSet,
}

/// A set of trees, by position.
#[derive(Clone, Default)]
struct Trees(Vec<u64>);

/// One directory in all the trees that have it.
#[derive(Default)]
struct Level {
    tops: Vec<BlockId>,
    /// The pages yet to be merged in, by their first names.
    pages: BTreeMap<(Vec<u8>, BlockId), Trees>,
    names: BTreeMap<Vec<u8>, Merged>,
    /// Whether something below could match, or cannot be read.
    has_candidate: bool,
}

/// One name in all the trees that have it.
#[derive(Default)]
struct Merged {
    /// Where it could match.
    candidates: Trees,
    bytes: u64,
    is_directory: bool,
    /// Where it is a directory, by its top page.
    below: BTreeMap<BlockId, Trees>,
}

impl<'a> Search<'a> {
    pub fn new(pattern: &'a Pattern, scratch: &Scratch, progress: &'a dyn Progress) -> Self {
        Self {
            pattern,
            progress,
            summaries: Summaries::new(pattern, scratch),
            barren: BlockSet::new(scratch),
        }
    }

    /// Fetches what is needed to search `tops`.
    pub fn read(&mut self, source: &dyn BlockSource, tops: &[Directory]) -> Result<()> {
        self.summaries.add(source, tops, self.progress)
    }

    /// Passes on, in order of path, what is below `tops`. They have been [read](Self::read), and lie at
    /// `path` in versions called `name`.
    pub fn report(
        &mut self,
        (name, path): (&[u8], &[u8]),
        tops: impl Iterator<Item = (usize, Directory)>,
        each: &mut impl FnMut(&[u8], Found) -> Result<()>,
    ) -> Result<()> {
        let mut below: BTreeMap<BlockId, Trees> = BTreeMap::new();
        for (tree, page) in tops.filter_map(|(tree, top)| Some((tree, top.0?))) {
            below.entry(page.block.id).or_default().insert(tree);
        }
        let mut trail: Trail = Trail::default();
        trail.push(path);
        let mut levels: Vec<Level> = vec![self.level(below)?];
        while let Some(level) = levels.last_mut() {
            if self.progress.cancelled() {
                return Err(Error::Interrupted);
            }
            if let Some((page, trees)) = level.next_page() {
                if let Some(leads) = self.summaries.leads(page)? {
                    level.merge(leads, &trees, self.pattern);
                } else {
                    level.has_candidate = true;
                    let cause: Error = self.summaries.failure.error(page);
                    let tree: usize = trees.last().unwrap_or(0);
                    each(trail.bytes(), Found::Unread { tree, cause })?;
                }
            } else if let Some((entry, merged)) = level.names.pop_first() {
                let Merged {
                    candidates,
                    bytes,
                    is_directory,
                    below,
                } = merged;
                trail.push(&entry);
                if candidates.last().is_some() {
                    level.has_candidate = true;
                    if self.pattern.matches(name, trail.bytes(), is_directory) {
                        let trees: Vec<usize> = candidates.iter().collect();
                        each(
                            trail.bytes(),
                            Found::Match {
                                trees,
                                bytes,
                                is_directory,
                            },
                        )?;
                    }
                }
                levels.push(self.level(below)?);
            } else {
                trail.pop();
                let ended: Level = levels.pop().unwrap_or_default();
                if !ended.has_candidate {
                    ended
                        .tops
                        .iter()
                        .for_each(|top| self.barren.insert(*top.as_bytes(), []));
                } else if let Some(above) = levels.last_mut() {
                    above.has_candidate = true;
                }
            }
        }
        Ok(())
    }

    fn level(&self, tops: BTreeMap<BlockId, Trees>) -> Result<Level> {
        let mut level: Level = Level::default();
        for (top, trees) in tops {
            if self.barren.get(top.as_bytes())?.is_none() {
                level.tops.push(top);
                level.pages.insert((Vec::new(), top), trees);
            }
        }
        Ok(level)
    }
}

impl Level {
    /// A page that may have the next name. Pages are merged no sooner, which bounds `names` by about a
    /// page's worth however long the directory is.
    fn next_page(&mut self) -> Option<(BlockId, Trees)> {
        let page = self.pages.first_entry()?;
        let (first, id): &(Vec<u8>, BlockId) = page.key();
        let is_due: bool = self.names.keys().next().is_none_or(|name| first <= name);
        let id: BlockId = *id;
        is_due.then(|| (id, page.remove()))
    }

    fn merge(&mut self, leads: Vec<Lead>, trees: &Trees, pattern: &Pattern) {
        for lead in leads {
            match lead {
                Lead::Page { first, id } => {
                    self.pages.entry((first, id)).or_default().extend(trees)
                }
                Lead::Other { name, bytes } => {
                    self.names.entry(name).or_default().add(trees, bytes, false)
                }
                Lead::Directory { name, bytes, top } => {
                    let is_candidate: bool = pattern.may_match(&name, true);
                    let merged: &mut Merged = self.names.entry(name).or_default();
                    if is_candidate {
                        merged.add(trees, bytes, true);
                    }
                    if let Some(top) = top {
                        merged.below.entry(top).or_default().extend(trees);
                    }
                }
            }
        }
    }
}

impl Merged {
    fn add(&mut self, trees: &Trees, bytes: u64, is_directory: bool) {
        if trees.last() > self.candidates.last() {
            self.bytes = bytes;
            self.is_directory = is_directory;
        }
        self.candidates.extend(trees);
    }
}

impl Trees {
    fn insert(&mut self, tree: usize) {
        self.0.resize(self.0.len().max(tree / 64 + 1), 0);
        self.0[tree / 64] |= 1 << (tree % 64);
    }

    fn extend(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(word, more)| *word |= more);
    }

    fn last(&self) -> Option<usize> {
        Some((self.0.len().checked_sub(1)?) * 64 + self.0.last()?.checked_ilog2()? as usize)
    }

    fn iter(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len() * 64).filter(|tree| self.0[tree / 64] >> (tree % 64) & 1 == 1)
    }
}
