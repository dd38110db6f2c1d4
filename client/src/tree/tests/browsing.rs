//! Resolving, visiting and comparing stored trees.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::*;
use crate::blocks::{BlockSource, Delivery, Pending};

#[test]
fn a_path_that_is_not_there_is_not_found() {
    let bench = Bench::new();
    bench.write("a/file", "x");
    let stored = bench.store();
    assert_eq!(bench.node(&stored, "/a//./file").content.size(), 1);
    for path in ["b", "a/file/more", "a/..", "A"] {
        let error = resolve(&bench.memory, &stored.link, None, path.as_bytes()).unwrap_err();
        assert!(matches!(error, Error::NoSuchPath { .. }), "{path}");
    }
}

#[test]
fn a_visit_reaches_every_block_and_skips_subtrees_it_has_seen() {
    let bench = Bench::new();
    bench.write("same/large", noise(1, 3 * MIB));
    bench.write("same/deeper/small", noise(2, 9000));
    let first = bench.store();
    let mut seen = Seen::default();
    visit(&bench.memory, &first.link, &mut seen).unwrap();
    let reached: BTreeSet<_> = seen.blocks.drain(..).map(|block| block.1).collect();
    assert!(reached.iter().eq(bench.memory.blocks.lock().keys()));

    bench.write("new", noise(3, 9000));
    let second = bench.store();
    for link in [first.link, second.link] {
        visit(&bench.memory, &link, &mut seen).unwrap();
    }
    let paths: Vec<_> = seen
        .blocks
        .iter()
        .map(|(path, _, role)| (&path[..], *role))
        .collect();
    assert_eq!(paths, [("", Role::Manifest), ("new", Role::Data)]);
}

#[test]
fn diff_names_each_change_and_reads_no_shared_subtree() {
    let bench = Bench::new();
    for name in ["gone/file", "kind", "mode", "same/file", "sub/edited"] {
        bench.write(name, name);
    }
    let old = bench.store();
    let shared = bench.blocks_of(&old, "same", Role::Manifest)[0];
    fs::remove_dir_all(bench.source.join("gone")).unwrap();
    fs::remove_file(bench.source.join("kind")).unwrap();
    bench.write("kind/inside", "x");
    set_mode(bench.source.join("mode"), 0o400);
    bench.write("sub/edited", "SUB/EDITED");
    let new = bench.store();

    let changes = |old: &Node, new: &Node| {
        let mut changes = Vec::new();
        diff(&bench.memory, old, new, &mut |path, change, _| {
            changes.push(format!("{change:?} {}", path.escape_ascii()));
            Ok(())
        })
        .unwrap();
        changes.join(", ")
    };
    bench.memory.take_fetched();
    assert_eq!(
        changes(&bench.node(&old, ""), &bench.node(&new, "")),
        "Metadata , Removed gone, Removed gone/file, TypeChanged kind, Added kind/inside, \
         Metadata mode, Modified sub/edited"
    );
    assert!(!bench.memory.take_fetched().contains(&shared));

    let alone = store_path(
        &bench.source.join("sub/edited"),
        &owner(),
        &bench.options,
        &bench.memory,
        &(),
    );
    let alone = bench.node(&alone.unwrap(), "");
    assert_eq!(changes(&alone, &bench.node(&new, "sub/edited")), "");
    assert_eq!(
        changes(&alone, &bench.node(&old, "sub/edited")),
        "Modified "
    );
}

/// Answers only once an expected number of fetches waits, so a reader that pays a round trip for
/// each never gets an answer.
struct InRounds<'a> {
    memory: &'a Memory,
    rounds: Mutex<Vec<usize>>,
    waiting: Mutex<Vec<(BlockId, Delivery)>>,
}

impl BlockSource for InRounds<'_> {
    fn fetch(&self, id: BlockId, _size_hint: u32) -> Pending {
        let (delivery, pending) = Pending::channel();
        let (mut rounds, mut waiting) = (self.rounds.lock(), self.waiting.lock());
        waiting.push((id, delivery));
        if waiting.len() == rounds[0] {
            rounds.remove(0);
            for (id, delivery) in waiting.drain(..) {
                delivery.send(self.memory.fetch(id, 0).wait());
            }
        }
        pending
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>> {
        self.memory.present(ids)
    }
}

#[test]
fn a_restore_takes_one_round_trip_for_each_level_and_one_for_the_files() {
    let bench = Bench::new().without_packs();
    for index in 0..300 {
        bench.write(
            format!("{}/{}/{index}", index % 10, index % 100),
            noise(index, 5000),
        );
    }
    let node = bench.node(&bench.store(), "");
    let rounds = Mutex::new(vec![1, 10, 100, 300]);
    let source = InRounds {
        memory: &bench.memory,
        rounds,
        waiting: Mutex::default(),
    };
    let (done, finished) = std::sync::mpsc::channel::<()>();
    let restored = std::thread::scope(|scope| {
        let waiting = &source.waiting;
        // Turns a wait without end into a failure.
        scope.spawn(move || {
            while finished.recv_timeout(std::time::Duration::from_secs(60))
                == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                waiting.lock().clear();
            }
        });
        let _done = done;
        restore(&source, &node, &bench.out, &RestoreOptions::default(), &())
    });
    assert_eq!(restored.unwrap().files, 300);
}
