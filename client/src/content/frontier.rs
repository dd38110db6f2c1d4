//! Walks manifests in order while fetching the pages ahead, in bounded memory.
//!
//! The frontier is the rest of the walk as a list, in which an unread page stands for all that
//! lies below it. When the walk reaches one, the next pages are fetched along with it, so round
//! trips grow with a tree's depth and size but not with its number of directories.

use std::collections::VecDeque;

use bytes::Bytes;
use dhtfs_storage::BlockId;

use super::seal::BlockRef;
use crate::blocks::{BlockSource, Pending};
use crate::error::Result;

/// The most that the pages on the way down to one entry may hold. An upload keeps to half.
pub(crate) const MAX_HELD_BYTES: usize = 96 << 20;
/// Counted for a fetch, on top of its block.
pub(crate) const FETCH_BYTES: usize = 1024;
/// Counted for a step that a round passes over, so that it does not search far for little.
const PASSING_BYTES: usize = 64;

/// One element of a walk.
pub(crate) trait Step: Sized {
    /// The page that this stands for, if it is one.
    fn page(&self) -> Option<&BlockRef>;

    /// What a page's plain bytes, or the failure to get them, turn it into.
    fn expand(self, plain: Result<Bytes>) -> Vec<Self>;

    /// The memory it holds outside itself.
    fn heap_bytes(&self) -> usize;
}

pub(crate) struct Frontier<'a, S> {
    source: &'a dyn BlockSource,
    slots: VecDeque<Slot<S>>,
    held: usize,
    /// How many of the slots are pages.
    pages: usize,
    read_ahead: usize,
}

struct Slot<S> {
    step: S,
    fetch: Option<Pending>,
}

impl<S: Step> Slot<S> {
    fn bytes(&self) -> usize {
        let fetching = self.step.page().filter(|_| self.fetch.is_some());
        size_of::<Self>() + self.step.heap_bytes() + fetching.map_or(0, fetch_bytes)
    }
}

fn fetch_bytes(block: &BlockRef) -> usize {
    block.length as usize + FETCH_BYTES
}

impl<'a, S: Step> Frontier<'a, S> {
    /// Pages are read before they are needed only while less than `read_ahead` bytes are held.
    pub fn new(source: &'a dyn BlockSource, steps: Vec<S>, read_ahead: usize) -> Self {
        let mut frontier = Self {
            source,
            slots: VecDeque::new(),
            held: 0,
            pages: 0,
            read_ahead,
        };
        frontier.put_back(
            steps
                .into_iter()
                .map(|step| Slot { step, fetch: None })
                .collect(),
        );
        frontier
    }

    pub fn held_bytes(&self) -> usize {
        self.held
    }

    /// The next step that is not a page.
    pub fn next(&mut self) -> Option<S> {
        self.next_among(&mut |_| true)
    }

    /// The same, leaving out the pages that `wanted` refuses. It is asked once for each.
    pub fn next_among(&mut self, wanted: &mut dyn FnMut(BlockId) -> bool) -> Option<S> {
        while self.slots.front()?.step.page().is_some() {
            let started = self.start_fetches(wanted);
            let expanded = self.expand(started);
            self.put_back(expanded);
        }
        self.skip()
    }

    /// The next step as it is: a page is not read.
    pub fn skip(&mut self) -> Option<S> {
        self.take().map(|slot| slot.step)
    }

    /// Takes slots from the front, starting their fetches. A round spends only a part of the free
    /// memory, leaving some for the pages that it uncovers, which are needed sooner.
    fn start_fetches(&mut self, wanted: &mut dyn FnMut(BlockId) -> bool) -> Vec<Slot<S>> {
        let mut allowance = self.read_ahead.saturating_sub(self.held) / 4;
        let mut started = Vec::new();
        while self.pages > 0
            && let Some(mut slot) = self.take()
        {
            let cost = slot.step.page().map_or(PASSING_BYTES, fetch_bytes);
            if cost > allowance && !started.is_empty() {
                self.put_back(vec![slot]);
                break;
            }
            if let (Some(block), None) = (slot.step.page(), &slot.fetch) {
                if wanted(block.id) {
                    slot.fetch = Some(block.fetch(self.source));
                } else if started.is_empty() {
                    break;
                } else {
                    continue;
                }
            }
            allowance = allowance.saturating_sub(cost);
            started.push(slot);
        }
        started
    }

    /// Replaces pages by their contents while there is room. The first is needed now.
    fn expand(&self, started: Vec<Slot<S>>) -> Vec<Slot<S>> {
        let mut held = self.held + started.iter().map(Slot::bytes).sum::<usize>();
        let mut expanded = Vec::with_capacity(started.len());
        for (index, slot) in started.into_iter().enumerate() {
            let bytes = slot.bytes();
            match (slot.step.page().copied(), slot.fetch) {
                (Some(block), Some(pending)) if index == 0 || held <= self.read_ahead => {
                    let plain = match held {
                        ..MAX_HELD_BYTES => block.open(pending),
                        _ => Err(block.malformed("the pages above it take too much memory")),
                    };
                    held -= bytes;
                    let slots = slot.step.expand(plain).into_iter();
                    let slots = slots.map(|step| Slot { step, fetch: None });
                    expanded.extend(slots.inspect(|slot| held += slot.bytes()));
                }
                (_, fetch) => expanded.push(Slot {
                    step: slot.step,
                    fetch,
                }),
            }
        }
        expanded
    }

    fn take(&mut self) -> Option<Slot<S>> {
        let slot = self.slots.pop_front()?;
        self.held -= slot.bytes();
        self.pages -= usize::from(slot.step.page().is_some());
        Some(slot)
    }

    fn put_back(&mut self, slots: Vec<Slot<S>>) {
        for slot in slots.into_iter().rev() {
            self.held += slot.bytes();
            self.pages += usize::from(slot.step.page().is_some());
            self.slots.push_front(slot);
        }
    }
}
