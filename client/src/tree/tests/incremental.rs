//! A second upload reads what changed, and only that.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

fn filled() -> Bench {
    let bench = Bench::new();
    bench.write("a/large", noise(1, 3 * MIB));
    bench.write("a/small", noise(2, 9000));
    bench.write("a/b/tiny", "tiny");
    bench.write("c/tiny", "other");
    bench.write("d", "");
    bench
}

#[test]
fn an_unchanged_tree_is_not_read_or_sent_but_is_claimed_in_full() {
    let bench = filled();
    let first = bench.store();
    let reached: BTreeSet<_> = bench.memory.claimed.lock().drain(..).collect();
    bench.memory.take_sent();
    for _ in 0..2 {
        let again = bench.store();
        assert_eq!(
            (again.link, again.read_files, bench.memory.take_sent()),
            (first.link, 0, 0)
        );
        assert_eq!(
            bench
                .memory
                .claimed
                .lock()
                .drain(..)
                .collect::<BTreeSet<_>>(),
            reached
        );
    }
}

#[test]
fn a_change_that_keeps_size_and_time_is_seen_however_soon_it_comes() {
    let bench = filled();
    let file = fs::File::options()
        .write(true)
        .open(bench.source.join("a/small"))
        .unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    let mut links = std::collections::HashSet::new();
    for round in 0..10u8 {
        file.write_all_at(&[round; 4], 100).unwrap();
        file.set_modified(mtime).unwrap();
        assert!(links.insert(bench.store().link));
    }
    bench.assert_restores(&bench.store());
}

#[test]
fn the_cache_follows_any_rearrangement() {
    let bench = filled().without_packs();
    let mut rng = fastrand::Rng::with_seed(1);
    let regular_files = |top: &Path| {
        let paths = snapshot(top).into_keys().map(|path| top.join(path));
        let found = paths.map(|path| (path.metadata().unwrap(), path));
        let files = found.filter(|(found, _)| found.is_file());
        files
            .map(|(f, path)| (path, f.ino(), f.ctime(), f.ctime_nsec()))
            .collect::<BTreeSet<_>>()
    };
    bench.store();
    for round in 0..25 {
        let before = regular_files(&bench.source);
        for _ in 0..3 {
            let path: PathBuf = (0..rng.usize(1..4))
                .map(|_| rng.char('a'..='d').to_string())
                .collect();
            let whole = bench.source.join(&path);
            // Make way, turning files into directories and directories into files.
            let _ = fs::remove_dir_all(&whole);
            whole
                .ancestors()
                .for_each(|path| drop(fs::remove_file(path)));
            if rng.u8(..4) > 0 {
                bench.write(path, noise(round, rng.usize(..9000)));
            }
        }
        let stored = bench.store();
        let uncached = store_path(
            &bench.source,
            &owner(),
            &StoreOptions::default(),
            &Discard,
            &(),
        );
        assert_eq!(stored.link, uncached.unwrap().link);
        let changed = regular_files(&bench.source).difference(&before).count();
        assert_eq!(stored.read_files, changed as u64);
    }
}

#[test]
fn a_file_whose_block_is_gone_is_read_and_sent_again() {
    let bench = filled();
    let first = bench.store();
    for (path, role) in [
        ("a/large", Role::Data),
        ("a/large", Role::Manifest),
        ("a/small", Role::Data),
    ] {
        let id = bench.blocks_of(&first, path, role)[0];
        bench.memory.blocks.lock().remove(&id);
        let again = bench.store();
        assert_eq!((again.link, again.read_files), (first.link, 1));
        assert!(bench.memory.blocks.lock().contains_key(&id));
        assert_eq!(bench.store().read_files, 0);
    }
    bench.memory.blocks.lock().clear();
    bench.assert_restores(&bench.store());
}

#[test]
fn a_damaged_or_unusable_cache_only_costs_reading() {
    let bench = filled().without_packs();
    for index in 0..200 {
        bench.write(format!("many/{index}"), noise(index, 4000));
    }
    let link = bench.store().link;
    let directory = bench.options.cache.as_ref().unwrap().join("files");
    let cache = directory.join(&names_in(&directory)[0]);
    let good = fs::read(&cache).unwrap();
    assert!(
        !good.windows(5).any(|window| window == b"large"),
        "names are sealed"
    );

    let flipped = |at: usize| [&good[..at], &[!good[at]], &good[at + 1..]].concat();
    for damaged in [
        vec![],
        good[..good.len() / 2].to_vec(),
        flipped(20),
        flipped(35),
        flipped(600_000),
    ] {
        fs::write(&cache, damaged).unwrap();
        let stored = bench.store();
        assert_eq!(stored.link, link);
        assert!(stored.read_files > 0 && stored.problems.is_empty());
    }
    fs::remove_dir_all(&directory).unwrap();
    fs::write(&directory, "in the way").unwrap();
    assert_eq!(bench.store().link, link);
}

#[test]
fn a_dry_run_finds_the_link_and_leaves_no_trace() {
    let mut bench = filled();
    bench.options.dry_run = true;
    let dry = bench.store();
    assert!(bench.memory.claimed.lock().is_empty());
    assert_eq!(names_in(bench.scratch.path()), ["source"]);
    bench.options.dry_run = false;
    let real = bench.store();
    assert_eq!(
        (dry.link, dry.files, dry.read_files),
        (real.link, 5, real.read_files)
    );
}

/// Cancels the upload once it has dealt with the file of this name.
struct StopAfter(&'static str, AtomicBool);

impl Progress for StopAfter {
    fn file_done(&self, path: &Path) {
        self.1.fetch_or(path.ends_with(self.0), Ordering::Relaxed);
    }

    fn cancelled(&self) -> bool {
        self.1.load(Ordering::Relaxed)
    }
}

#[test]
fn interrupted_uploads_keep_the_furthest_progress_and_all_is_claimed_again() {
    let bench = Bench::new();
    // These lie inside their directory's page, so each is finished as soon as it is read.
    for name in ["a", "b", "c", "d", "e"] {
        bench.write(name, name);
    }
    bench.write("f", noise(1, 3 * MIB));
    for last in ["d", "a", "b", "a", "a", "a"] {
        let stop = StopAfter(last, AtomicBool::new(false));
        let result = store_path(
            &bench.source,
            &owner(),
            &bench.options,
            &bench.memory,
            &stop,
        );
        assert!(matches!(result, Err(Error::Interrupted)));
    }
    let caches = bench.options.cache.as_ref().unwrap().join("files");
    assert!(names_in(&caches).len() <= 4);

    bench.write("a", "changed");
    let stored = bench.store();
    assert_eq!(stored.read_files, 3, "a, e and f");
    bench.assert_restores(&stored);
    assert_eq!(names_in(&caches).len(), 1);

    // The cache of an upload that lacked only its last step vouches for no block either.
    let reached: BTreeSet<_> = bench.memory.claimed.lock().drain(..).collect();
    let complete = &names_in(&caches)[0];
    fs::rename(caches.join(complete), caches.join(format!("{complete}-00"))).unwrap();
    assert_eq!(bench.store().read_files, 0);
    assert_eq!(
        BTreeSet::from_iter(bench.memory.claimed.lock().drain(..)),
        reached
    );
}

#[test]
fn a_path_keeps_its_cache_under_a_new_name_and_beside_others_of_its_name() {
    let mut bench = filled();
    let other = bench.scratch.path().join("other");
    fs::create_dir(&other).unwrap();
    bench.options.name = Some("data".into());
    bench.store();
    store_path(&other, &owner(), &bench.options, &bench.memory, &()).unwrap();
    assert_eq!(bench.store().read_files, 0);
    for name in ["monday", "tuesday"] {
        bench.options.name = Some(name.into());
        assert_eq!(bench.store().read_files, 0);
    }
    let caches = bench.options.cache.as_ref().unwrap().join("files");
    assert_eq!(names_in(&caches).len(), 2);
}
