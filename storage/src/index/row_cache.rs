//! A cache of the rows last read from the table.
//!
//! A write looks each row up several times. In a large table, sled has dropped the row's page
//! by the second time, and reading that again costs more than all else that the write does.

use std::collections::BTreeMap;

use super::{Stored, table_bytes};
use crate::journal::Key;

/// Enough for the rows of all the writes that a client has under way.
const MAX_BYTES: u64 = 4 << 20;

/// `None` is a key that the table lacks.
#[derive(Default)]
pub(super) struct RowCache {
    rows: BTreeMap<Key, Option<Stored>>,
    bytes: u64,
}

impl RowCache {
    pub fn get(&self, key: Key) -> Option<Option<Stored>> {
        self.rows.get(&key).cloned()
    }

    pub fn keep(&mut self, key: Key, row: Option<Stored>) {
        self.forget(key);
        if self.bytes + cost(&row) > MAX_BYTES {
            *self = Self::default();
        }
        self.bytes += cost(&row);
        self.rows.insert(key, row);
    }

    pub fn forget(&mut self, key: Key) {
        self.bytes -= self.rows.remove(&key).as_ref().map_or(0, cost);
    }
}

fn cost(row: &Option<Stored>) -> u64 {
    let beyond = row.as_ref().map_or(0, |row| table_bytes(&row.state));
    size_of::<(Key, Option<Stored>)>() as u64 + beyond
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BlockId, Keyspace};

    #[test]
    fn asking_for_ever_more_keys_keeps_only_the_latest() {
        let key = |n: u32| Key {
            keyspace: Keyspace::Blocks,
            id: BlockId::of(&n.to_be_bytes()),
        };
        let mut row_cache = RowCache::default();
        (0..100_000).for_each(|n| row_cache.keep(key(n), None));
        assert_eq!(row_cache.get(key(0)), None);
        assert_eq!(row_cache.get(key(99_999)), Some(None));
        assert!(row_cache.rows.len() as u64 * cost(&None) <= MAX_BYTES);
    }
}
