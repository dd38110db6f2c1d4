//! A stored tree as a stream of events in name order, checked as it is read.

use std::collections::VecDeque;

use bytes::Bytes;
use dhtfs_storage::BlockId;

use crate::blocks::{BlockSource, Pending};
use crate::content::File;
use crate::content::extent::Extent;
use crate::content::frontier::{self, Frontier};
use crate::content::page::{PageRef, Record};
use crate::content::seal::BlockRef;
use crate::error::{Error, Result};
use crate::tree::entry::{Content, Directory, Entry, MAX_DEPTH, Row};

const READ_AHEAD_BYTES: usize = 16 << 20;

pub(crate) enum Event {
    /// A file's extents or a directory's entries follow. Every entry has its `End`.
    Begin(Box<Entry>),
    End,
    /// Never a page.
    Extent(Extent),
    /// A page of the innermost entry that has begun.
    Manifest(BlockRef),
    /// The page just announced cannot be read.
    Lost(BlockId, Error),
}

/// The inside of one file or directory, then its `End`.
pub(crate) struct Walk<'a> {
    frontier: Frontier<'a, Step>,
    /// The inside of an entry that has no page.
    unfolded: VecDeque<Event>,
}

pub(crate) enum Step {
    Event(Event),
    Extents { page: PageRef, level: u8 },
    Rows(Box<Rows>),
}

/// A directory page, and where its parent says that it belongs.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Rows {
    page: PageRef,
    level: u8,
    first: Option<Vec<u8>>,
    before: Option<Vec<u8>>,
    /// How deep the directory lies, if what is inside its entries is walked too.
    depth: Option<usize>,
}

impl<'a> Walk<'a> {
    pub fn new(source: &'a dyn BlockSource, content: &Content) -> Self {
        Self::reading_ahead(source, content, READ_AHEAD_BYTES)
    }

    /// A walk that fetches pages ahead only while it holds less than `bytes`.
    pub fn reading_ahead(source: &'a dyn BlockSource, content: &Content, bytes: usize) -> Self {
        let steps = inside(content, 0).into_iter().collect();
        let mut walk = Self {
            frontier: Frontier::new(source, with_end(steps), bytes),
            unfolded: VecDeque::new(),
        };
        walk.unfolded.extend(only_extent(content));
        walk
    }

    pub fn next(&mut self) -> Option<Event> {
        self.next_among(&mut |_| true)
    }

    /// Leaves out the pages that `wanted` refuses.
    pub fn next_among(&mut self, wanted: &mut dyn FnMut(BlockId) -> bool) -> Option<Event> {
        if let Some(event) = self.unfolded.pop_front() {
            return Some(event);
        }
        let Step::Event(event) = self.frontier.next_among(wanted)? else {
            return None;
        };
        if let Event::Begin(entry) = &event
            && !has_page(&entry.content)
        {
            self.unfolded.extend(only_extent(&entry.content));
            self.unfolded.push_back(Event::End);
        }
        Some(event)
    }

    /// Passes over the rest of the innermost entry and its `End`, fetching nothing.
    pub fn skip_entry(&mut self) {
        if self
            .unfolded
            .drain(..)
            .any(|event| matches!(event, Event::End))
        {
            return;
        }
        let mut open = 1;
        while open > 0 {
            match self.frontier.skip() {
                Some(Step::Event(Event::Begin(entry))) if has_page(&entry.content) => open += 1,
                Some(Step::Event(Event::End)) => open -= 1,
                Some(_) => {}
                None => return,
            }
        }
    }
}

/// The most that a walk holds for `entry` while it waits its turn.
pub(crate) fn waiting_bytes(entry: &Entry) -> usize {
    let slot = size_of::<Step>() + size_of::<Option<Pending>>();
    let slots = if has_page(&entry.content) {
        3 * slot + size_of::<Rows>()
    } else {
        slot
    };
    slots + size_of::<Entry>() + entry.heap_bytes()
}

fn with_end(mut steps: Vec<Step>) -> Vec<Step> {
    steps.push(Step::Event(Event::End));
    steps
}

fn has_page(content: &Content) -> bool {
    matches!(
        content,
        Content::File(File(Extent::Page(_))) | Content::Directory(Directory(Some(_)))
    )
}

fn only_extent(content: &Content) -> Option<Event> {
    match content {
        Content::File(file) if !has_page(content) => Some(Event::Extent(file.0.clone())),
        _ => None,
    }
}

fn inside(content: &Content, depth: usize) -> Option<Step> {
    match *content {
        Content::File(File(Extent::Page(page))) => Some(Step::Extents { page, level: 0 }),
        Content::Directory(Directory(Some(page))) => Some(Step::Rows(Box::new(Rows {
            depth: Some(depth),
            ..Rows::top(page)
        }))),
        _ => None,
    }
}

impl Rows {
    /// A directory's top page, to be listed without what lies below its entries.
    pub fn top(page: PageRef) -> Self {
        Self {
            page,
            level: 0,
            first: None,
            before: None,
            depth: None,
        }
    }

    pub fn block(&self) -> &BlockRef {
        &self.page.block
    }

    /// The name of its first entry, or nothing for a directory's top page.
    pub fn first(&self) -> &[u8] {
        self.first.as_deref().unwrap_or_default()
    }

    /// The page's rows, each as a step.
    pub fn steps(&self, plain: &[u8]) -> Result<Vec<Step>> {
        let rows: Vec<Row> = self.page.records(plain, self.level)?;
        let starts_right = self
            .first
            .as_deref()
            .is_none_or(|first| rows.first().is_some_and(|row| row.name() == first));
        let ends_right = self
            .before
            .as_deref()
            .is_none_or(|before| rows.last().is_some_and(|row| row.name() < before));
        if !starts_right || !ends_right {
            return Err(self
                .block()
                .malformed("its names are repeated or out of order"));
        }
        if self.depth.is_some_and(|depth| depth > MAX_DEPTH) {
            return Err(self.block().malformed("its directory lies too deep"));
        }

        let mut steps = Vec::with_capacity(rows.len());
        let mut rows = rows.into_iter().peekable();
        while let Some(row) = rows.next() {
            match row {
                Row::Entry(entry) => {
                    let inside = self
                        .depth
                        .and_then(|depth| inside(&entry.content, depth + 1));
                    steps.push(Step::Event(Event::Begin(Box::new(entry))));
                    if let Some(inside) = inside {
                        steps.extend([inside, Step::Event(Event::End)]);
                    }
                }
                Row::Page { first, page } => {
                    let next = rows.peek().map(Row::name).or(self.before.as_deref());
                    let first = Some(first);
                    let before = next.map(<[u8]>::to_vec);
                    let level = self.level + 1;
                    let depth = self.depth;
                    steps.push(Step::Rows(Box::new(Self {
                        page,
                        level,
                        first,
                        before,
                        depth,
                    })));
                }
            }
        }
        Ok(steps)
    }

    /// Whether `name` would be in this page.
    pub fn covers(&self, name: &[u8]) -> bool {
        self.first.as_deref().is_none_or(|first| first <= name)
            && self.before.as_deref().is_none_or(|before| name < before)
    }
}

impl frontier::Step for Step {
    fn page(&self) -> Option<&BlockRef> {
        match self {
            Self::Event(_) => None,
            Self::Extents { page, .. } => Some(&page.block),
            Self::Rows(rows) => Some(rows.block()),
        }
    }

    fn expand(self, plain: Result<Bytes>) -> Vec<Self> {
        let (block, steps) = match &self {
            Self::Event(_) => return vec![self],
            Self::Rows(rows) => (*rows.block(), plain.and_then(|plain| rows.steps(&plain))),
            Self::Extents { page, level } => {
                let step = |extent| match extent {
                    Extent::Page(page) => Self::Extents {
                        page,
                        level: level + 1,
                    },
                    extent => Self::Event(Event::Extent(extent)),
                };
                let extents = plain.and_then(|plain| page.records(&plain, *level));
                (
                    page.block,
                    extents.map(|extents| extents.into_iter().map(step).collect()),
                )
            }
        };
        let mut steps = steps.unwrap_or_else(|e| vec![Self::Event(Event::Lost(block.id, e))]);
        steps.insert(0, Self::Event(Event::Manifest(block)));
        steps
    }

    fn heap_bytes(&self) -> usize {
        match self {
            Self::Event(Event::Begin(entry)) => size_of::<Entry>() + entry.heap_bytes(),
            Self::Event(Event::Extent(extent)) => extent.heap_bytes(),
            Self::Rows(rows) => {
                let bounds = rows.first.iter().chain(&rows.before);
                size_of::<Rows>() + bounds.map(Vec::len).sum::<usize>()
            }
            _ => 0,
        }
    }
}

/// The path of the entry that a walk is in, relative to its top.
#[derive(Default)]
pub(crate) struct Trail {
    path: Vec<u8>,
    marks: Vec<usize>,
}

impl Trail {
    pub fn push(&mut self, name: &[u8]) {
        self.marks.push(self.path.len());
        if self.path.last().is_some_and(|&last| last != b'/') {
            self.path.push(b'/');
        }
        self.path.extend_from_slice(name);
    }

    pub fn pop(&mut self) {
        self.path.truncate(self.marks.pop().unwrap_or(0));
    }

    pub fn bytes(&self) -> &[u8] {
        &self.path
    }
}
