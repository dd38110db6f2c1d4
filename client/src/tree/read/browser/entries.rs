//! Finds and lists a directory's entries through cached pages.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::Browser;
use crate::content::frontier::Step as _;
use crate::error::Result;
use crate::tree::entry::{Content, Directory, Entry};
use crate::tree::read::walk::{Event, Rows, Step, Walk};

/// How many pages of a directory are fetched ahead of a listing.
const PAGES_AHEAD: usize = 4;

/// A directory's entries in byte order. After an error, the same page is tried again.
pub struct Entries {
    browser: Browser,
    /// The pages on the way down, each with the place of its next step.
    trail: Vec<(Arc<[Step]>, usize)>,
    after: Vec<u8>,
}

impl Browser {
    /// The entry called `name`.
    pub fn lookup(&self, directory: &Directory, name: &[u8]) -> Result<Option<Entry>> {
        let mut next = directory.0.map(Rows::top);
        while let Some(rows) = next.take() {
            let steps = self.steps(&rows)?;
            match steps[..steps.partition_point(|step| first_name(step) <= name)].last() {
                Some(Step::Event(Event::Begin(entry))) if entry.name == name => {
                    return Ok(Some(Entry::clone(entry)));
                }
                Some(Step::Rows(rows)) => next = Some(Rows::clone(rows)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The entries whose names come after `after`: all, if that is empty.
    pub fn entries(&self, directory: &Directory, after: &[u8]) -> Entries {
        let top = directory
            .0
            .map(|page| Step::Rows(Box::new(Rows::top(page))));
        Entries {
            browser: self.clone(),
            trail: vec![(top.into_iter().collect(), 0)],
            after: after.to_vec(),
        }
    }

    /// How many names each hard-linked file has below `top`, by [`Entry::file_key`]. `None` if a
    /// page cannot be read, or `deadline` passes.
    pub(crate) fn count_links(
        &self,
        top: &Content,
        deadline: Instant,
    ) -> Option<HashMap<[u8; 16], u32>> {
        let share = self.share();
        let mut walk = Walk::reading_ahead(&*self.0.source, top, share.bytes());
        let mut counts = HashMap::new();
        while let Some(event) = walk.next() {
            match event {
                Event::Begin(entry) if !matches!(entry.content, Content::Directory(_)) => {
                    if let Some(key) = entry.file_key() {
                        *counts.entry(key).or_default() += 1;
                    }
                    walk.skip_entry();
                }
                Event::Lost(..) => return None,
                Event::Manifest(_) if Instant::now() > deadline => return None,
                _ => {}
            }
        }
        Some(counts)
    }

    fn steps(&self, rows: &Rows) -> Result<Arc<[Step]>> {
        self.0.rows.get(rows, rows.block(), |plain| {
            let steps: Arc<[Step]> = rows.steps(&plain)?.into();
            let bytes = size_of_val(&*steps) + steps.iter().map(Step::heap_bytes).sum::<usize>();
            Ok((steps, bytes))
        })
    }
}

impl Entries {
    /// Passes over the page that has just failed.
    pub fn skip_page(&mut self) {
        if let Some((_, at)) = self.trail.last_mut() {
            *at += 1;
        }
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        loop {
            let (steps, at) = self.trail.last_mut()?;
            match steps.get(*at) {
                None => drop(self.trail.pop()),
                Some(Step::Event(Event::Begin(entry))) if entry.name > self.after => {
                    *at += 1;
                    return Some(Ok(Entry::clone(entry)));
                }
                Some(Step::Event(_) | Step::Extents { .. }) => *at += 1,
                Some(Step::Rows(rows)) => {
                    for step in steps[*at..].iter().take(1 + PAGES_AHEAD) {
                        if let Step::Rows(rows) = step {
                            self.browser.0.rows.prefetch(rows, rows.block());
                        }
                    }
                    let inner = match self.browser.steps(rows) {
                        Ok(inner) => inner,
                        Err(error) => return Some(Err(error)),
                    };
                    *at += 1;
                    let passed = inner.partition_point(|step| first_name(step) <= &self.after[..]);
                    self.trail.push((inner, passed.saturating_sub(1)));
                }
            }
        }
    }
}

fn first_name(step: &Step) -> &[u8] {
    match step {
        Step::Event(Event::Begin(entry)) => &entry.name,
        Step::Rows(rows) => rows.first(),
        _ => &[],
    }
}
