//! Restores into destinations that are occupied or closed, and from blocks that are lost.

use std::os::unix::fs::{FileExt, symlink};
use std::sync::atomic::{AtomicU64, Ordering};

use super::round_trip::fill_with_awkward_cases;
use super::*;

#[test]
fn restoring_twice_works_without_root_and_fetches_no_data_again() {
    as_ordinary_user(|| {
        let bench = Bench::new();
        fill_with_awkward_cases(&bench);
        set_mode(&bench.source, 0o555);
        let stored = bench.store();
        let data = bench.blocks_of(&stored, "sub/large", Role::Data);
        bench.assert_restores(&stored);
        bench.memory.take_fetched();
        bench.assert_restores(&stored);

        fs::remove_file(bench.out.join("sub/third")).unwrap();
        let again = bench.restore(&bench.node(&stored, ""), false).unwrap();
        assert_eq!(
            (again.files, again.unchanged, again.problems.count),
            (1, stored.files - 1, 0)
        );
        assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
        assert!(
            !bench
                .memory
                .take_fetched()
                .iter()
                .any(|id| data.contains(id))
        );
    });
}

#[test]
fn one_blocked_target_in_a_hundred_is_listed_and_the_rest_is_restored() {
    let bench = Bench::new();
    for index in 0..100 {
        bench.write(index.to_string(), "new");
    }
    fs::create_dir_all(bench.out.join("42/precious")).unwrap();
    let restored = bench
        .restore(&bench.node(&bench.store(), ""), true)
        .unwrap();
    assert_eq!(
        (
            restored.files,
            restored.problems.count,
            restored.problems.unavailable
        ),
        (99, 1, 0)
    );
    assert!(messages(&restored.problems).contains("out/42"));
    assert!(bench.out.join("42/precious").is_dir());
}

#[test]
fn an_unwritable_destination_is_one_error() {
    as_ordinary_user(|| {
        let mut bench = Bench::new();
        bench.write("file", "x");
        let stored = bench.store();
        set_mode(&bench.source, 0o555);
        bench.out = bench.source.join("out");
        for path in ["", "file"] {
            let message = bench
                .restore(&bench.node(&stored, path), true)
                .unwrap_err()
                .to_string();
            assert!(message.contains("out\": Permission denied"), "{message}");
        }
    });
}

#[test]
fn existing_files_are_kept_unless_overwrite_is_asked_for() {
    let mut bench = Bench::new();
    bench.write("file", noise(1, 9000));
    bench.write("other", "x");
    let stored = bench.store();
    let mine = bench.out.join("file");
    fs::create_dir(&bench.out).unwrap();
    fs::write(&mine, "mine").unwrap();
    let restored = bench.restore(&bench.node(&stored, ""), false).unwrap();
    assert!(matches!(&restored.problems.first[..], [Error::Exists { path }] if *path == mine));
    assert_eq!(
        (restored.files, fs::read(&mine).unwrap()),
        (1, b"mine".to_vec())
    );
    bench.assert_restores(&stored);

    // Rot leaves size and time alone.
    let rotten = fs::File::options().write(true).open(&mine).unwrap();
    let mtime = rotten.metadata().unwrap().modified().unwrap();
    rotten
        .write_all_at(b"rot", 5)
        .and_then(|()| rotten.set_modified(mtime))
        .unwrap();
    bench.assert_restores(&stored);

    let file = bench.node(&stored, "other");
    assert!(matches!(
        bench.restore(&file, true),
        Err(Error::NotReplaceable { .. })
    ));
    bench.out = mine;
    assert!(matches!(
        bench.restore(&file, false),
        Err(Error::Exists { .. })
    ));
}

#[test]
fn links_in_the_destination_never_lead_a_write_outside() {
    let bench = Bench::new();
    for name in ["directory/victim", "file", "shared"] {
        bench.write(name, noise(1, 9000));
    }
    let stored = bench.store();
    let outside = bench.scratch.path().join("outside");
    fs::create_dir(&outside)
        .and_then(|()| fs::create_dir(&bench.out))
        .unwrap();
    let victim = outside.join("victim");
    fs::write(&victim, "untouched").unwrap();
    let untouched = || {
        (
            fs::read(&victim).unwrap(),
            victim.metadata().unwrap().modified().unwrap(),
        )
    };
    let before = untouched();
    symlink(&outside, bench.out.join("directory")).unwrap();
    symlink(&victim, bench.out.join("file")).unwrap();
    fs::hard_link(&victim, bench.out.join("shared")).unwrap();
    let node = bench.node(&stored, "");
    assert_eq!(bench.restore(&node, false).unwrap().problems.count, 3);

    let naming = crate::tree::restore::Naming::new(&node.content);
    let temporary = |name| {
        bench
            .out
            .join(crate::tree::problems::as_path(&naming.temporary(name)))
    };
    symlink(&victim, temporary(b"file")).unwrap();
    fs::hard_link(&victim, temporary(b"shared")).unwrap();
    bench.assert_restores(&stored);
    assert_eq!(
        (names_in(&outside), untouched()),
        (vec!["victim".to_owned()], before)
    );
}

#[test]
fn a_lost_block_or_manifest_costs_only_the_files_it_touches() {
    let bench = Bench::new();
    for (seed, name) in ["a-chunk", "b-page", "c-directory/file", "d-fine/file"]
        .iter()
        .enumerate()
    {
        bench.write(name, noise(seed as u64, 5 * MIB));
    }
    fs::hard_link(bench.source.join("a-chunk"), bench.source.join("e-link")).unwrap();
    let stored = bench.store();
    for (path, role) in [
        ("a-chunk", Role::Data),
        ("b-page", Role::Manifest),
        ("c-directory", Role::Manifest),
    ] {
        let id = bench.blocks_of(&stored, path, role).pop().unwrap();
        bench.memory.blocks.lock().remove(&id);
    }

    let node = bench.node(&stored, "");
    let restored = bench.restore(&node, false).unwrap();
    for problems in [
        &restored.problems,
        &verify(&bench.memory, &node, &()).unwrap(),
    ] {
        let messages = messages(problems);
        let names = ["a-chunk", "b-page", "c-directory", "e-link"];
        assert!(
            problems.count == 4 && names.iter().all(|name| messages.contains(name)),
            "{messages}"
        );
    }
    assert_eq!(restored.problems.unavailable, 3);
    assert_eq!(names_in(&bench.out), ["c-directory", "d-fine"]);
    assert_eq!(
        snapshot(&bench.out.join("d-fine")),
        snapshot(&bench.source.join("d-fine"))
    );

    let mut seen = Seen::default();
    visit(&bench.memory, &stored.link, &mut seen).unwrap();
    assert_eq!(seen.unreadable, ["b-page", "c-directory"]);
}

#[test]
fn a_failed_download_leaves_no_file_and_resumes_where_its_bytes_are_good() {
    let bench = Bench::new();
    bench.write(
        "file",
        [
            noise(1, MIB),
            vec![0; 99_000],
            b"text ".repeat(MIB),
            noise(2, 5 * MIB),
        ]
        .concat(),
    );
    let stored = bench.store();
    let blocks = bench.blocks_of(&stored, "file", Role::Data);
    let node = bench.node(&stored, "file");
    let stop = blocks.len() - 2;
    for (damage, refetched_from) in [(None, stop), (Some(MIB as u64 + 9), stop), (Some(9), 0)] {
        *bench.memory.unreachable.lock() = vec![blocks[stop]];
        assert_eq!(
            bench.restore(&node, false).unwrap_err().kind(),
            ErrorKind::Unavailable
        );
        assert!(!bench.out.exists());
        let partial = bench
            .scratch
            .path()
            .join(&names_in(bench.scratch.path())[0]);
        let partial = fs::File::options().write(true).open(partial).unwrap();
        damage.inspect(|&offset| partial.write_all_at(b"damage", offset).unwrap());

        bench.memory.unreachable.lock().clear();
        bench.memory.take_fetched();
        bench.restore(&node, false).unwrap();
        assert_eq!(bench.memory.take_fetched()[1..], blocks[refetched_from..]);
        assert_eq!(snapshot(&bench.out), snapshot(&bench.source.join("file")));
        fs::remove_file(&bench.out).unwrap();
    }
    assert_eq!(names_in(bench.scratch.path()), ["cache", "source"]);
}

#[test]
fn an_interrupted_tree_resumes_without_fetching_finished_files() {
    struct StopAfter(AtomicU64);
    impl Progress for StopAfter {
        fn advance(&self, bytes: u64) {
            self.0.fetch_add(bytes, Ordering::Relaxed);
        }
        fn cancelled(&self) -> bool {
            self.0.load(Ordering::Relaxed) >= 20 * 9000
        }
    }
    let bench = Bench::new();
    for index in 0..40 {
        bench.write(format!("{}/{index}", index % 3), noise(index, 9000));
    }
    let stored = bench.store();
    let node = bench.node(&stored, "");
    let stop = StopAfter(AtomicU64::new(0));
    let result = restore(
        &bench.memory,
        &node,
        &bench.out,
        &RestoreOptions::default(),
        &stop,
    );
    assert!(matches!(result, Err(Error::Interrupted)));

    bench.memory.take_fetched();
    assert!(bench.restore(&node, false).unwrap().problems.is_empty());
    assert_eq!(
        bench.memory.take_fetched().len(),
        1 + 4 + 20,
        "the top, to see what else is there; then four directories and twenty files"
    );
    assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
}

#[test]
fn a_second_restore_to_one_destination_is_turned_away() {
    struct Rival<'a>(&'a Bench, &'a Node, AtomicU64);
    impl Progress for Rival<'_> {
        fn advance(&self, _bytes: u64) {
            let is_busy = matches!(
                self.0.restore(self.1, true),
                Err(Error::DestinationBusy { .. })
            );
            self.2.fetch_add(is_busy.into(), Ordering::Relaxed);
        }
    }
    let bench = Bench::new();
    bench.write("file", noise(1, 9000));
    let stored = bench.store();
    for path in ["file", ""] {
        let node = bench.node(&stored, path);
        let rival = Rival(&bench, &node, AtomicU64::new(0));
        restore(
            &bench.memory,
            &node,
            &bench.out,
            &RestoreOptions { overwrite: true },
            &rival,
        )
        .unwrap();
        assert_eq!(rival.2.into_inner(), 1);
        assert_eq!(snapshot(&bench.out), snapshot(&bench.source.join(path)));
    }
}

#[test]
fn a_destination_that_holds_other_things_keeps_its_mode_unless_overwritten() {
    let bench = Bench::new();
    bench.write("file", "text");
    fs::set_permissions(&bench.source, fs::Permissions::from_mode(0o755)).unwrap();
    let node = bench.node(&bench.store(), "");
    fs::create_dir(&bench.out).unwrap();
    let mode_after = |overwrite| {
        fs::set_permissions(&bench.out, fs::Permissions::from_mode(0o700)).unwrap();
        assert!(bench.restore(&node, overwrite).unwrap().problems.is_empty());
        bench.out.metadata().unwrap().mode() & 0o777
    };
    assert_eq!([mode_after(false), mode_after(false)], [0o755; 2]);
    fs::write(bench.out.join("private"), "secret").unwrap();
    assert_eq!([mode_after(false), mode_after(true)], [0o700, 0o755]);
}
