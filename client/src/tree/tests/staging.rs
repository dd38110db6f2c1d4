//! Small directories that a restore fills under a temporary name.

use std::sync::atomic::{AtomicU64, Ordering};

use super::*;
use crate::tree::problems::as_path;
use crate::tree::restore::Naming;

const LOOKALIKE: &str = ".dhtfs-0123456789abcdef01234567.partial";
const NAMES: [&str; 4] = [LOOKALIKE, "a", "b", "c"];
const BYTES: usize = 9000;

/// A source with one such directory, `sub`, in which each file is a block.
fn flat_tree() -> (Bench, Stored) {
    let bench = Bench::new().without_packs();
    for (seed, name) in (0..).zip(NAMES) {
        bench.write(format!("sub/{name}"), noise(seed, BYTES));
    }
    let stored = bench.store();
    (bench, stored)
}

fn stage(bench: &Bench, node: &Node) -> PathBuf {
    let name = Naming::new(&node.content).temporary(b"sub");
    bench.out.join(as_path(&name))
}

/// Calls a function when the third file's bytes have been written, and stops if that returns true.
struct AtThirdFile<F>(F, AtomicU64);

impl<F: Fn() -> bool + Send + Sync> Progress for AtThirdFile<F> {
    fn advance(&self, _bytes: u64) {
        if self.1.fetch_add(1, Ordering::Relaxed) == 2 && self.0() {
            self.1.store(u64::MAX / 2, Ordering::Relaxed);
        }
    }

    fn cancelled(&self) -> bool {
        self.1.load(Ordering::Relaxed) >= u64::MAX / 2
    }

    fn file_done(&self, path: &Path) {
        assert_eq!(fs::read(path).unwrap().len(), BYTES);
    }
}

fn restore_with(
    bench: &Bench,
    node: &Node,
    act: impl Fn() -> bool + Send + Sync,
) -> Result<Restored> {
    let progress = AtThirdFile(act, AtomicU64::new(0));
    let options = RestoreOptions::default();
    restore(&bench.memory, node, &bench.out, &options, &progress)
}

#[test]
fn the_next_restore_keeps_the_whole_files_of_a_stage_and_names_no_torn_one() {
    let (bench, stored) = flat_tree();
    let node = bench.node(&stored, "");
    restore_with(&bench, &node, || true).unwrap_err();
    let (stage, sub) = (stage(&bench, &node), bench.out.join("sub"));
    assert!(!sub.exists());
    assert_eq!(names_in(&stage), NAMES[..3]);
    for torn in [LOOKALIKE, "b"] {
        fs::write(stage.join(torn), [0; BYTES]).unwrap();
    }

    let data = |name| bench.blocks_of(&stored, &format!("sub/{name}"), Role::Data);
    *bench.memory.unreachable.lock() = NAMES.into_iter().flat_map(data).collect();
    let restored = bench.restore(&node, false).unwrap();
    assert_eq!((restored.files, restored.problems.count), (1, 3));
    let present = NAMES.map(|name| sub.join(name).exists());
    assert_eq!(present, [false, true, false, false]);

    bench.memory.unreachable.lock().clear();
    bench.assert_restores(&stored);
}

#[test]
fn a_file_that_cannot_be_fetched_gets_no_name_with_its_directory() {
    let (bench, _) = flat_tree();
    bench.write("sub/long", noise(9, 5 * MIB));
    let stored = bench.store();
    let long = bench.blocks_of(&stored, "sub/long", Role::Data);
    let mut away = bench.blocks_of(&stored, "sub/b", Role::Data);
    away.extend(long.last());
    *bench.memory.unreachable.lock() = away;
    let node = bench.node(&stored, "");
    let restored = bench.restore(&node, false).unwrap();
    assert_eq!((restored.files, restored.problems.count), (3, 2));
    let present = ["a", "b", "long"].map(|name| bench.out.join("sub").join(name).exists());
    assert_eq!(present, [true, false, false]);

    bench.memory.unreachable.lock().clear();
    bench.memory.take_fetched();
    bench.assert_restores(&stored);
    let fetched = bench.memory.take_fetched();
    assert!(
        long.len() > 1 && !fetched.contains(&long[0]),
        "it starts over"
    );
}

#[test]
fn another_version_clears_a_stage_away() {
    let (bench, old) = flat_tree();
    restore_with(&bench, &bench.node(&old, ""), || true).unwrap_err();
    bench.write("sub/d", "new");
    bench.assert_restores(&bench.store());
}

#[test]
fn a_file_that_is_removed_from_a_stage_is_reported() {
    let (bench, stored) = flat_tree();
    let node = bench.node(&stored, "");
    let remove = || fs::remove_file(stage(&bench, &node).join("a")).is_err();
    let restored = restore_with(&bench, &node, remove).unwrap();
    assert_eq!((restored.files, restored.problems.count), (3, 1));
    assert!(messages(&restored.problems).contains("out/sub/a"));
}

#[test]
fn a_stage_replaces_no_directory_that_was_made_meanwhile() {
    let (bench, stored) = flat_tree();
    let sub = bench.out.join("sub");
    let make = || fs::create_dir(&sub).is_err();
    let restored = restore_with(&bench, &bench.node(&stored, ""), make).unwrap();
    assert_eq!((restored.files, restored.problems.count), (0, 1));
    assert!(messages(&restored.problems).contains("nothing in this directory"));
    assert_eq!(names_in(&bench.out), ["sub"]);
    assert!(names_in(&sub).is_empty());
}

#[test]
fn a_link_in_place_of_a_stage_is_not_followed() {
    let (bench, stored) = flat_tree();
    let outside = bench.scratch.path().join("outside");
    for directory in [&outside, &bench.out] {
        fs::create_dir(directory).unwrap();
    }
    fs::write(outside.join("a"), "mine").unwrap();
    std::os::unix::fs::symlink(&outside, stage(&bench, &bench.node(&stored, ""))).unwrap();
    bench.assert_restores(&stored);
    assert_eq!(names_in(&outside), ["a"]);
}
