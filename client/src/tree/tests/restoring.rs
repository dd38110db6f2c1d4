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
    let bench = Bench::new().without_packs();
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
        4 + 20,
        "four directories and twenty files"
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
            &RestoreOptions {
                overwrite: true,
                ..Default::default()
            },
            &rival,
        )
        .unwrap();
        assert_eq!(rival.2.into_inner(), 1);
        assert_eq!(snapshot(&bench.out), snapshot(&bench.source.join(path)));
    }
}

#[test]
fn a_destination_that_exists_keeps_its_mode_unless_overwritten() {
    let bench = Bench::new();
    bench.write("file", "text");
    set_mode(&bench.source, 0o750);
    let node = bench.node(&bench.store(), "");
    fs::create_dir(&bench.out).unwrap();
    let restore_into = |mode, overwrite| {
        set_mode(&bench.out, mode);
        let problems = bench.restore(&node, overwrite).unwrap().problems;
        (bench.out.metadata().unwrap().mode() & 0o777, problems.count)
    };
    assert_eq!(restore_into(0o700, false), (0o700, 0));
    assert_eq!(restore_into(0o755, false), (0o755, 1), "others can get in");
    assert_eq!(restore_into(0o755, true), (0o750, 0));
}

/// The inode and change time of each entry, which move if anything at all is done to it.
pub(super) fn identities(top: &Path) -> BTreeMap<PathBuf, (u64, i64, i64)> {
    let identify = |path: PathBuf| {
        let found = top.join(&path).symlink_metadata().unwrap();
        (path, (found.ino(), found.ctime(), found.ctime_nsec()))
    };
    snapshot(top).into_keys().map(identify).collect()
}

fn rot(path: &Path, offset: u64) {
    let file = fs::File::options().write(true).open(path).unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"rot", offset).unwrap();
    file.set_modified(mtime).unwrap();
}

#[test]
fn whatever_differs_is_listed_and_untouched_until_it_is_overwritten() {
    let bench = Bench::new();
    for name in ["closed/file", "mode", "rotten", "same"] {
        bench.write(name, noise(1, 3 * MIB));
    }
    bench.write("hole", [vec![1; 9000], vec![0; MIB], vec![1; 9]].concat());
    set_mode(bench.source.join("closed"), 0o755);
    set_mode(bench.source.join("mode"), 0o600);
    symlink("same", bench.source.join("link")).unwrap();
    let stored = bench.store();
    bench.assert_restores(&stored);
    set_mode(bench.out.join("closed"), 0o700);
    set_mode(bench.out.join("mode"), 0o644);
    rot(&bench.out.join("rotten"), 2 * MIB as u64);
    rot(&bench.out.join("hole"), MIB as u64 / 2);

    let before = identities(&bench.out);
    let restored = bench.restore(&bench.node(&stored, ""), false).unwrap();
    let messages = messages(&restored.problems);
    assert_eq!((restored.problems.count, restored.inexact), (4, 2));
    for expected in [
        "closed\": its mode is 0700, not 0755",
        "mode\": its mode is 0644, not 0600",
        "rotten\" already exists",
        "hole\" already exists",
    ] {
        assert!(messages.contains(expected), "{messages}");
    }
    assert_eq!(identities(&bench.out), before);

    let restored = bench.restore(&bench.node(&stored, ""), true).unwrap();
    assert_eq!((restored.files, restored.unchanged), (2, 4));
    assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
    let after = identities(&bench.out);
    for name in ["same", "link", "closed/file"].map(Path::new) {
        assert_eq!(after[name], before[name]);
    }
    assert_eq!(after[Path::new("mode")].0, before[Path::new("mode")].0);
}

#[test]
fn overwriting_joins_and_separates_hard_links_and_changes_no_name_outside() {
    let bench = Bench::new();
    for name in ["first", "shared", "twin-a", "twin-b"] {
        set_mode(bench.write(name, "text"), 0o644);
    }
    let source = &bench.source;
    let out = &bench.out;
    fs::hard_link(source.join("first"), source.join("second")).unwrap();
    let twin_time = source.join("twin-a").metadata().unwrap().modified();
    let twin = fs::File::open(source.join("twin-b")).unwrap();
    twin.set_modified(twin_time.unwrap()).unwrap();
    let stored = bench.store();
    bench.assert_restores(&stored);

    let outside = bench.scratch.path().join("outside");
    fs::hard_link(out.join("shared"), &outside).unwrap();
    set_mode(&outside, 0o600);
    fs::remove_file(out.join("twin-b")).unwrap();
    fs::hard_link(out.join("twin-a"), out.join("twin-b")).unwrap();
    fs::remove_file(out.join("second")).unwrap();
    fs::copy(out.join("first"), out.join("second")).unwrap();
    bench.assert_restores(&stored);
    assert_eq!(outside.metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_file_without_metadata_stays_as_private_as_the_one_that_it_replaces() {
    let bench = Bench::new();
    bench.write("file", "new secret");
    let mut node = bench.node(&bench.store(), "file");
    node.metadata = None;
    fs::write(&bench.out, "old").unwrap();
    set_mode(&bench.out, 0o600);
    assert!(bench.restore(&node, true).unwrap().problems.is_empty());
    assert_eq!(fs::read(&bench.out).unwrap(), b"new secret");
    assert_eq!(bench.out.metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_group_that_cannot_be_given_back_passes_its_rights_to_no_other() {
    as_ordinary_user(|| {
        let bench = Bench::new();
        bench.write("file", "text");
        let mut node = bench.node(&bench.store(), "file");
        for (stored, expected) in [
            (0o644, 0o644),
            (0o640, 0o600),
            (0o2775, 0o755),
            (0o604, 0o600),
        ] {
            let metadata = node.metadata.as_mut().unwrap();
            (metadata.mode, metadata.gid) = (stored, 54_321);
            let restored = bench.restore(&node, false).unwrap();
            assert_eq!(bench.out.metadata().unwrap().mode() & 0o7777, expected);
            assert_eq!(restored.problems.is_empty(), stored == expected);
            fs::remove_file(&bench.out).unwrap();
        }
    });
}

#[test]
fn many_hard_links_and_many_unfinished_files_need_few_descriptors() {
    /// Keeps the writer back at its first file, until the planner has had to wait for it.
    struct SlowWriter(std::sync::Once);
    impl Progress for SlowWriter {
        fn advance(&self, _bytes: u64) {
            if std::thread::current().name() != Some("plan") {
                let pause = std::time::Duration::from_millis(300);
                self.0.call_once(|| std::thread::sleep(pause));
            }
        }
    }
    as_ordinary_user(|| {
        let bench = Bench::new();
        for index in 0..200 {
            let first = bench.write(format!("a{index}"), index.to_string());
            fs::hard_link(first, bench.source.join(format!("b{index}"))).unwrap();
            bench.write(format!("c{index}"), "resumed");
        }
        let node = bench.node(&bench.store(), "");
        let naming = crate::tree::restore::Naming::new(&node.content);
        fs::create_dir(&bench.out).unwrap();
        for index in 0..200 {
            let temporary = naming.temporary(format!("c{index}").as_bytes());
            fs::write(
                bench.out.join(crate::tree::problems::as_path(&temporary)),
                "",
            )
            .unwrap();
        }
        let limit = rustix::process::Rlimit {
            current: Some(48),
            maximum: Some(48),
        };
        rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
        let options = RestoreOptions {
            overwrite: true,
            ..Default::default()
        };
        let slow = SlowWriter(std::sync::Once::new());
        let restored = restore(&bench.memory, &node, &bench.out, &options, &slow).unwrap();
        assert_eq!(messages(&restored.problems), "");
        assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
    });
}
