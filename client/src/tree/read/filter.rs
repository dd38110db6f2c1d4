//! A walk that leaves out a part of a tree.

use std::collections::VecDeque;
use std::path::PathBuf;

use super::walk::{Event, Trail, Walk};
use crate::blocks::{BlockSource, Progress};
use crate::error::{Error, Result};
use crate::tree::entry::{Content, Directory, Entry, Kind};
use crate::tree::store::exclude::{Excludes, Matcher};

/// Which entries of a tree are wanted, by patterns in the syntax of gitignore. The default wants all.
///
/// If anything is included, only that is wanted, with all below it and the directories on the way to
/// it. What is excluded is never wanted.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    includes: Excludes,
    excludes: Excludes,
    /// The path that the tree was uploaded from, with which a pattern may start.
    pub(crate) origin: Option<PathBuf>,
}

impl Filter {
    /// Adds a pattern for what is wanted.
    pub fn include(&mut self, pattern: &str) -> Result<()> {
        if pattern.trim().is_empty() || pattern.starts_with('!') {
            let reason: &str = "it is empty or starts with !; exclude what is not wanted";
            return Err(bad_pattern(pattern, reason));
        }
        self.includes
            .add_pattern(pattern)
            .map_err(|error| match error {
                Error::BadExclude { reason, .. } => bad_pattern(pattern, &reason),
                error => error,
            })
    }

    /// Adds a pattern for what is not wanted.
    pub fn exclude(&mut self, pattern: &str) -> Result<()> {
        self.excludes.add_pattern(pattern)
    }

    /// Whether it wants everything.
    pub fn is_empty(&self) -> bool {
        !self.has_includes() && self.excludes.is_empty()
    }

    /// The includes and the excludes that start with a path which does not `exist` in the tree.
    pub(crate) fn misses(&self, exists: impl Fn(&[u8]) -> bool) -> [Vec<String>; 2] {
        [&self.includes, &self.excludes].map(|it| it.misses(self.origin.as_slice(), &exists))
    }

    pub(crate) fn has_includes(&self) -> bool {
        !self.includes.is_empty()
    }
}

pub(super) fn bad_pattern(pattern: &str, reason: &str) -> Error {
    Error::BadPattern {
        pattern: pattern.to_owned(),
        reason: reason.to_owned(),
    }
}

/// A [`Walk`] without the entries that a [`Filter`] does not want.
pub(crate) struct FilteredWalk<'a> {
    walk: Walk<'a>,
    /// `None` if everything is wanted.
    rules: Option<Rules>,
    /// Is told the sizes of what is left out.
    progress: &'a dyn Progress,
    /// Where `walk` is, which may be ahead of the reader.
    trail: Trail,
    /// For each entry that `walk` is in, whether all below it is included.
    open: Vec<bool>,
    /// The innermost directories, in which nothing wanted has turned up so far.
    undecided: Vec<Event>,
    /// What the reader has yet to get.
    ready: VecDeque<Event>,
}

struct Rules {
    includes: Option<Matcher>,
    excludes: Matcher,
}

impl<'a> From<Walk<'a>> for FilteredWalk<'a> {
    fn from(walk: Walk<'a>) -> Self {
        Self {
            walk,
            rules: None,
            progress: &(),
            trail: Trail::default(),
            open: Vec::new(),
            undecided: Vec::new(),
            ready: VecDeque::new(),
        }
    }
}

impl<'a> FilteredWalk<'a> {
    pub fn new(
        source: &'a dyn BlockSource,
        content: &Content,
        filter: &Filter,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let tops: &[PathBuf] = filter.origin.as_slice();
        let rules: Rules = Rules {
            includes: (filter.has_includes().then(|| filter.includes.matcher(tops))).transpose()?,
            excludes: filter.excludes.matcher(tops)?,
        };
        Ok(Self {
            rules: (!filter.is_empty()).then_some(rules),
            progress,
            ..Walk::new(source, content).into()
        })
    }

    pub fn is_filtered(&self) -> bool {
        self.rules.is_some()
    }

    pub fn next(&mut self) -> Option<Event> {
        if !self.is_filtered() {
            return self.walk.next();
        }
        while self.ready.is_empty() {
            match self.walk.next()? {
                Event::Begin(entry) => self.begin(entry),
                Event::End => {
                    self.close();
                    if self.undecided.pop().is_none() {
                        return Some(Event::End);
                    }
                }
                // The page may have had something wanted.
                lost @ Event::Lost(..) => self.release(lost),
                // These also let the reader of a long search see whether it is cancelled.
                event @ (Event::Manifest(_) | Event::Extent(_)) => return Some(event),
            }
        }
        self.ready.pop_front()
    }

    /// As [`Walk::skip_entry`], for the innermost entry that the reader has seen begin.
    pub fn skip_entry(&mut self) {
        let unseen = self.undecided.drain(..).chain(self.ready.drain(..));
        let ahead: usize = unseen.filter(|it| matches!(it, Event::Begin(_))).count();
        for _ in 0..=ahead {
            self.walk.skip_entry();
            self.close();
        }
    }

    fn begin(&mut self, entry: Box<Entry>) {
        self.trail.push(&entry.name);
        let path: &[u8] = self.trail.bytes();
        let is_directory: bool = entry.content.kind() == Kind::Directory;
        let rules: Option<&Rules> = self.rules.as_ref();
        let includes: Option<&Matcher> = rules.and_then(|rules| rules.includes.as_ref());
        let is_excluded: bool = rules.is_some_and(|it| it.excludes.excludes(path, is_directory));
        // `Matcher::excludes` says whether a pattern matches, so for the includes it means "wanted".
        let is_included: bool = self.open.last() == Some(&true)
            || includes.is_none_or(|it| it.excludes(path, is_directory));
        let may_lead_on: bool = is_directory && includes.is_some_and(|it| it.may_match_below(path));
        self.open.push(is_included);
        if is_excluded || !(is_included || may_lead_on) {
            self.progress.advance(entry.content.size());
            self.walk.skip_entry();
            self.close();
        } else if is_included {
            self.release(Event::Begin(entry));
        } else {
            self.undecided.push(Event::Begin(entry));
        }
    }

    fn release(&mut self, event: Event) {
        self.ready.extend(self.undecided.drain(..).chain([event]));
    }

    fn close(&mut self) {
        self.trail.pop();
        self.open.pop();
    }
}

/// Calls `each` with the path of every wanted entry below `top`, parents first and in order of name.
/// For a page that cannot be read, it gets the path of that directory and the cause.
pub(crate) fn for_each_entry(
    source: &dyn BlockSource,
    top: &Directory,
    filter: &Filter,
    each: &mut impl FnMut(&[u8], Result<Entry>) -> Result<()>,
) -> Result<()> {
    let mut walk: FilteredWalk = FilteredWalk::new(source, &Content::Directory(*top), filter, &())?;
    let mut trail: Trail = Trail::default();
    while let Some(event) = walk.next() {
        match event {
            Event::Begin(entry) => {
                let is_directory: bool = entry.content.kind() == Kind::Directory;
                trail.push(&entry.name);
                each(trail.bytes(), Ok(*entry))?;
                if !is_directory {
                    walk.skip_entry();
                    trail.pop();
                }
            }
            Event::End => trail.pop(),
            Event::Lost(_, error) => each(trail.bytes(), Err(error))?,
            Event::Manifest(_) | Event::Extent(_) => {}
        }
    }
    Ok(())
}
