//! Searches through many versions, and restores of a part.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::*;
use crate::spill::Scratch;

/// Versions of a tree with a long directory, in which files come and go and a directory moves.
fn versions(bench: &Bench) -> Vec<Stored> {
    let mut rng = fastrand::Rng::with_seed(1);
    for file in 0..2500 {
        bench.write(format!("long/{file}.txt"), noise(file, 20));
    }
    let night = |night: usize| {
        for _ in 0..5 {
            let path = format!(
                "{}/{}.txt",
                ["long", "a/b", "a/c"][rng.usize(..3)],
                rng.usize(..20)
            );
            if rng.bool() || fs::remove_file(bench.source.join(&path)).is_err() {
                bench.write(path, noise(rng.u64(..), night));
            }
        }
        if night % 30 == 29 {
            fs::rename(
                bench.source.join("a"),
                bench.source.join(format!("moved{night}")),
            )
            .unwrap();
        }
        bench.store()
    };
    (0..70).map(night).collect()
}

type Matches = BTreeMap<String, Vec<usize>>;

/// The matches, and the directories that could not be read.
fn search(bench: &Bench, nodes: &[Node], pattern: &Pattern) -> (Matches, Vec<String>) {
    let top = |node: &Node| match node.content {
        Content::Directory(directory) => directory,
        _ => unreachable!(),
    };
    let tops: Vec<_> = nodes.iter().map(top).collect();
    let mut search = Search::new(pattern, &Scratch::default(), &());
    search.read(&bench.memory, &tops).unwrap();
    let (mut matches, mut unread) = (Matches::new(), Vec::new());
    let mut each = |path: &[u8], found| {
        let path = String::from_utf8(path.to_vec()).unwrap();
        match found {
            Found::Match { trees, .. } => assert!(matches.insert(path, trees).is_none()),
            Found::Unread { .. } => unread.push(path),
        }
        Ok(())
    };
    search
        .report((b"name", b""), tops.into_iter().enumerate(), &mut each)
        .unwrap();
    (matches, unread)
}

#[test]
fn a_search_finds_what_listing_each_version_would_and_reads_each_page_once() {
    let bench = Bench::new();
    let stored = versions(&bench);
    let nodes: Vec<_> = stored.iter().map(|it| bench.node(it, "")).collect();
    let paths: Vec<_> = stored.iter().map(|it| bench.paths(it)).collect();
    for text in ["1?.txt", "b/*", "/long/*7.txt", "c", "*"] {
        let pattern = Pattern::new(text, false).unwrap();
        let mut expected = Matches::new();
        for (at, paths) in paths.iter().enumerate() {
            let is_match = |path: &&String| {
                !path.is_empty() && pattern.matches(b"name", path.as_bytes(), false)
            };
            for path in paths.iter().filter(is_match) {
                expected.entry(path.clone()).or_default().push(at);
            }
        }
        bench.memory.take_fetched();
        assert!(!expected.is_empty());
        assert_eq!(
            search(&bench, &nodes, &pattern),
            (expected, Vec::new()),
            "{text}"
        );
        let fetched = bench.memory.take_fetched();
        assert_eq!(fetched.len(), BTreeSet::from_iter(&fetched).len());
    }
}

#[test]
fn a_search_goes_past_a_page_that_is_out_of_reach_and_names_its_directory() {
    let bench = Bench::new();
    for path in ["a/x", "b/x", "c/x"] {
        bench.write(path, path);
    }
    let stored = bench.store();
    let lost = bench.blocks_of(&stored, "b", Role::Manifest);
    bench.memory.unreachable.lock().extend(lost);
    let (matches, unread) = search(
        &bench,
        &[bench.node(&stored, "")],
        &Pattern::new("x", false).unwrap(),
    );
    assert_eq!(Vec::from_iter(matches.into_keys()), ["a/x", "c/x"]);
    assert_eq!(unread, ["b"]);
}

#[test]
fn opening_many_links_fetches_each_root_once() {
    let mut bench = Bench::new();
    let store = |name| {
        bench.write(name, "text");
        bench.store().link
    };
    let links = ["a", "b", "c"].map(store);
    let memory = Arc::new(std::mem::take(&mut bench.memory));
    memory.take_fetched();
    let nodes = Tops::fetch(memory.clone(), &links).resolve(&links, b"b");
    assert_eq!(
        Vec::from_iter(nodes.into_iter().map(|it| it.unwrap().is_some())),
        [false, true, true]
    );
    assert_eq!(memory.take_fetched().len(), 3);
}

fn restore_part(bench: &Bench, stored: &Stored, includes: &[&str], excludes: &[&str]) -> Restored {
    let mut options = RestoreOptions::default();
    includes
        .iter()
        .for_each(|it| options.filter.include(it).unwrap());
    excludes
        .iter()
        .for_each(|it| options.filter.exclude(it).unwrap());
    restore(
        &bench.memory,
        &bench.node(stored, ""),
        &bench.out,
        &options,
        &(),
    )
    .unwrap()
}

#[test]
fn a_part_is_restored_with_its_directories_and_no_others() {
    let bench = Bench::new();
    bench.write("a/b/big.pdf", noise(1, 9 * MIB));
    for path in ["a/b/c.txt", "a/d/e.txt", "a/d/f/g.pdf", "h/i.txt", "z.pdf"] {
        bench.write(path, path);
    }
    fs::hard_link(
        bench.source.join("a/b/c.txt"),
        bench.source.join("h/linked"),
    )
    .unwrap();
    fs::create_dir(bench.source.join("empty")).unwrap();
    let stored = bench.store();
    let cases: [(&[&str], &[&str], &str); 4] = [
        (
            &["*.pdf"],
            &[],
            "a a/b a/b/big.pdf a/d a/d/f a/d/f/g.pdf z.pdf",
        ),
        (&["/a/d", "empty"], &["f"], "a a/d a/d/e.txt empty"),
        (&[], &["a/", "*.txt"], "empty h h/linked z.pdf"),
        (&["a/*/c.*", "linked"], &[], "a a/b a/b/c.txt h h/linked"),
    ];
    for (includes, excludes, paths) in cases {
        let restored = restore_part(&bench, &stored, includes, excludes);
        assert!(restored.problems.is_empty(), "{:?}", restored.problems);
        let mut expected = snapshot(&bench.source);
        expected.retain(|path, _| {
            path == Path::new("") || paths.split(' ').any(|it| path == Path::new(it))
        });
        assert_eq!(
            Vec::from_iter(snapshot(&bench.out).keys()),
            Vec::from_iter(expected.keys())
        );
        // The rest can follow, and all then has its stored metadata.
        bench.assert_restores(&stored);
        fs::remove_dir_all(&bench.out).unwrap();
    }
}

#[test]
fn a_directory_that_cannot_be_made_costs_only_what_is_in_it() {
    let bench = Bench::new();
    for path in ["a/b/c/x", "a/b/x", "d/x"] {
        bench.write(path, path);
    }
    fs::create_dir(&bench.out).unwrap();
    fs::write(bench.out.join("a"), "in the way").unwrap();
    let restored = restore_part(&bench, &bench.store(), &["x"], &[]);
    assert_eq!((restored.files, restored.problems.count), (1, 1));
    assert_eq!(names_in(&bench.out), ["a", "d"]);
    assert_eq!(fs::read(bench.out.join("d/x")).unwrap(), b"d/x");
}
