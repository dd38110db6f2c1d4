//! What the rows in parts of buckets add up to.
//!
//! Repair asks the same about the ends of its arcs in every pass. Answering from here lets the disk
//! of an idle node sleep.

use std::collections::BTreeMap;

use super::{Bucket, Summary};
use crate::{BlockId, Span};

/// Each arc in which a node has rows takes three: both its ends, and its start.
const MAX_PARTS: usize = 8192;

#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    pub sum: Summary,
    pub first: Option<BlockId>,
}

#[derive(Default)]
pub(super) struct PartCache {
    parts: BTreeMap<Bucket, BTreeMap<Span, Part>>,
    count: usize,
}

impl PartCache {
    pub fn get(&self, bucket: Bucket, span: Span) -> Option<Part> {
        self.parts.get(&bucket)?.get(&span).copied()
    }

    pub fn keep(&mut self, bucket: Bucket, span: Span, part: Part) {
        if self.count >= MAX_PARTS {
            *self = Self::default();
        }
        let earlier: Option<Part> = self.parts.entry(bucket).or_default().insert(span, part);
        self.count += usize::from(earlier.is_none());
    }

    pub fn forget(&mut self, bucket: Bucket) {
        self.count -= self.parts.remove(&bucket).map_or(0, |parts| parts.len());
    }
}
