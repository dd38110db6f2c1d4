//! Restores beside the user's own entries, and beside what other restores left.

use super::restoring::identities;
use super::*;

fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

/// A source with `sub/file`, in directories that everybody may read.
fn open_tree() -> (Bench, Node) {
    let bench = Bench::new();
    bench.write("sub/file", "text");
    set_mode(&bench.source, 0o755);
    set_mode(bench.source.join("sub"), 0o755);
    let node = bench.node(&bench.store(), "");
    (bench, node)
}

#[test]
fn a_destination_that_a_killed_restore_had_only_just_made_gets_its_metadata() {
    let (bench, node) = open_tree();
    fs::create_dir(&bench.out).unwrap();
    set_mode(&bench.out, 0o1700);
    assert!(bench.restore(&node, false).unwrap().problems.is_empty());
    assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
}

#[test]
fn a_users_sticky_private_directory_is_not_taken_for_an_unfinished_one() {
    let (bench, node) = open_tree();
    let sub = bench.out.join("sub");
    fs::create_dir_all(&sub).unwrap();
    fs::write(sub.join("diary"), "mine").unwrap();
    set_mode(&bench.out, 0o1700);
    set_mode(&sub, 0o1700);
    assert_eq!(bench.restore(&node, false).unwrap().inexact, 1);
    assert_eq!([mode_of(&bench.out), mode_of(&sub)], [0o1700; 2]);
}

#[test]
fn a_restore_that_was_killed_right_after_mkdir_resumes() {
    let (bench, node) = open_tree();
    fs::create_dir_all(bench.out.join("sub")).unwrap();
    set_mode(&bench.out, 0o5700);
    set_mode(bench.out.join("sub"), 0o1700);
    assert_eq!(messages(&bench.restore(&node, false).unwrap().problems), "");
    assert_eq!(snapshot(&bench.out), snapshot(&bench.source));
}

#[test]
fn a_directory_is_not_opened_over_entries_that_the_version_lacks() {
    for (diary, mode, overwrite) in [
        ("diary", 0o700, true),
        ("sub/diary", 0o700, true),
        ("diary", 0o5700, false),
    ] {
        let (bench, node) = open_tree();
        bench.restore(&node, false).unwrap();
        fs::write(bench.out.join(diary), "mine").unwrap();
        assert!(bench.restore(&node, true).unwrap().problems.is_empty());

        set_mode(&bench.out, mode);
        let messages = messages(&bench.restore(&node, overwrite).unwrap().problems);
        assert!(messages.contains("not opened to more users"), "{messages}");
        assert_eq!(mode_of(&bench.out), 0o700);

        fs::remove_file(bench.out.join(diary)).unwrap();
        bench.assert_restores(&bench.store());
    }
}

#[test]
fn a_destination_from_which_everybody_can_remove_files_is_listed() {
    let (bench, node) = open_tree();
    fs::create_dir(&bench.out).unwrap();
    for (mode, problems) in [(0o755, 0), (0o775, 0), (0o1777, 0), (0o777, 1)] {
        set_mode(&bench.out, mode);
        let restored = bench.restore(&node, false).unwrap();
        assert_eq!(
            (restored.problems.count, mode_of(&bench.out)),
            (problems, mode)
        );
    }
}

#[test]
fn another_version_removes_what_an_interrupted_one_left_but_no_other_download() {
    let mut bench = Bench::new();
    bench.write("sub/big", noise(1, 5 * MIB));
    let old = bench.store();
    let last = bench.blocks_of(&old, "sub/big", Role::Data).pop().unwrap();
    *bench.memory.unreachable.lock() = vec![last];
    bench.restore(&bench.node(&old, ""), false).unwrap();
    let top = bench.out.clone();
    let sub = bench.out.join("sub");
    bench.out = sub.join("single");
    bench
        .restore(&bench.node(&old, "sub/big"), false)
        .unwrap_err();
    assert_eq!(names_in(&sub).len(), 2);

    let stored_lookalike = ".dhtfs-0123456789abcdef01234567.partial";
    fs::remove_file(bench.source.join("sub/big")).unwrap();
    bench.write(format!("sub/{stored_lookalike}"), "stored");
    bench.write("sub/small", "text");
    let new = bench.store();
    bench.out = top;
    for _ in 0..2 {
        let restored = bench.restore(&bench.node(&new, ""), false).unwrap();
        assert_eq!(messages(&restored.problems), "");
        assert_eq!(names_in(&sub).len(), 3, "the single file can still resume");
    }
    bench.out = sub.join("single");
    bench
        .restore(&bench.node(&new, "sub/small"), false)
        .unwrap();
    assert_eq!(names_in(&sub), [stored_lookalike, "single", "small"]);
}

#[test]
fn existing_hard_links_are_untouched_and_a_missing_name_joins_them() {
    let bench = Bench::new();
    let first = bench.write("a/first", "text");
    fs::hard_link(first, bench.source.join("second")).unwrap();
    let stored = bench.store();
    let node = bench.node(&stored, "");
    bench.assert_restores(&stored);
    let before = identities(&bench.out);
    assert!(bench.restore(&node, false).unwrap().problems.is_empty());
    assert_eq!(identities(&bench.out), before);

    let second = bench.out.join("second");
    fs::remove_file(&second).unwrap();
    assert!(bench.restore(&node, false).unwrap().problems.is_empty());
    assert_eq!(snapshot(&bench.out), snapshot(&bench.source));

    fs::remove_file(&second).unwrap();
    fs::copy(bench.out.join("a/first"), &second).unwrap();
    let before = identities(&bench.out);
    let messages = messages(&bench.restore(&node, false).unwrap().problems);
    assert!(messages.contains("not a hard link"), "{messages}");
    assert_eq!(identities(&bench.out), before);
}

#[test]
fn the_same_content_with_another_time_is_only_inexact() {
    let (bench, node) = open_tree();
    bench.restore(&node, false).unwrap();
    let file = fs::File::open(bench.out.join("sub/file")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    let restored = bench.restore(&node, false).unwrap();
    assert_eq!(
        (
            restored.unchanged,
            restored.inexact,
            restored.problems.count
        ),
        (1, 1, 1)
    );
}
