//! The inodes that the kernel knows, and which of them it should be asked to let go.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Inode, Volume};
use crate::tree::Content;

/// What an inode takes in the table beyond its own fields, and what each of its names does.
const ROW_BYTES: usize = size_of::<Inode>() + 2 * size_of::<(u64, Row)>();
const NAME_BYTES: usize = 400;

pub(super) struct Table {
    rows: HashMap<u64, Row>,
    bytes: usize,
    limit: usize,
    clock: u64,
}

struct Row {
    inode: Arc<Inode>,
    lookups: u64,
    /// The parents and names under which it was found.
    names: BTreeSet<(u64, Vec<u8>)>,
    bytes: usize,
    used: u64,
}

impl Table {
    pub fn new(root: Inode, limit: usize) -> Self {
        Self {
            rows: HashMap::from([(Volume::ROOT, Row::new(Arc::new(root)))]),
            bytes: 0,
            limit,
            clock: 0,
        }
    }

    pub fn get(&mut self, number: u64) -> Option<Arc<Inode>> {
        self.clock += 1;
        let row = self.rows.get_mut(&number)?;
        row.used = self.clock;
        Some(Arc::clone(&row.inode))
    }

    pub fn insert(&mut self, parent: u64, name: &[u8], inode: Inode) -> Arc<Inode> {
        self.clock += 1;
        let inode = Arc::new(inode);
        let row = (self.rows.entry(inode.number())).or_insert_with(|| Row::new(Arc::clone(&inode)));
        self.bytes -= row.bytes;
        if row.lookups == 0 {
            row.bytes = ROW_BYTES + inode.heap_bytes();
        }
        if row.names.insert((parent, name.to_vec())) {
            row.bytes += NAME_BYTES + name.len();
        }
        self.bytes += row.bytes;
        (row.inode, row.lookups, row.used) = (Arc::clone(&inode), row.lookups + 1, self.clock);
        inode
    }

    pub fn forget(&mut self, number: u64, count: u64) {
        if let Some(row) = self
            .rows
            .get_mut(&number)
            .filter(|_| number != Volume::ROOT)
        {
            row.lookups = row.lookups.saturating_sub(count);
            if row.lookups == 0 {
                self.bytes -= row.bytes;
                self.rows.remove(&number);
            }
        }
    }

    /// The longest unused names whose loss would bring the table well under its limit. A directory
    /// may be some process's working directory, so those go last, and only when nothing in them
    /// is known.
    pub fn surplus(&self) -> Vec<(u64, Vec<u8>)> {
        if self.bytes <= self.limit {
            return Vec::new();
        }
        let names = self.rows.values().flat_map(|row| &row.names);
        let parents: BTreeSet<u64> = names.map(|(parent, _)| *parent).collect();
        let is_leaf = |row: &&Row| !parents.contains(&row.inode.number());
        let mut leaves: Vec<&Row> = self.rows.values().filter(is_leaf).collect();
        leaves.sort_by_key(|row| {
            (
                matches!(row.inode.content(), Content::Directory(_)),
                row.used,
            )
        });
        let mut left = self.bytes;
        let surplus = leaves.into_iter().take_while(|row| {
            let is_over = left > self.limit / 4 * 3;
            left -= row.bytes;
            is_over
        });
        surplus.flat_map(|row| row.names.iter().cloned()).collect()
    }
}

impl Row {
    fn new(inode: Arc<Inode>) -> Self {
        Self {
            inode,
            lookups: 0,
            names: BTreeSet::new(),
            bytes: 0,
            used: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::index::tests::{index_of, version};

    #[test]
    fn the_longest_unused_files_are_surplus_and_go_when_every_lookup_is_undone() {
        let version = index_of([version("a", 1, 1)]).versions_of(b"a").remove(0);
        let mut table = Table::new(Inode::root(), 8 * (ROW_BYTES + NAME_BYTES + 2));
        table.insert(Volume::ROOT, b"a", Inode::name(2, &version));
        for number in [3, 3, 4, 5, 6, 7, 8, 9, 10] {
            assert_eq!(table.surplus(), []);
            table.insert(2, &[number], Inode::latest(number.into(), &version));
        }
        table.get(4);
        assert_eq!(table.surplus(), [3, 5, 6].map(|name| (2, vec![name])));
        table.forget(3, 1);
        assert!(table.get(3).is_some());
        (1..=10).for_each(|number| table.forget(number, 1));
        assert_eq!((table.rows.len(), table.bytes), (1, 0));
    }
}
