//! Manifests that no honest upload writes, as a shared link may lead to.

use proptest::prelude::*;

use super::*;
use crate::content::extent::Extent;
use crate::content::memory::seeded;
use crate::content::page::{self, PageRef, Record, store_page};
use crate::content::seal::BlockRef;
use crate::content::{File, Link, LinkKind};
use crate::tree::entry::{MAX_DEPTH, Row};

fn entry(name: &[u8], content: Content) -> Row {
    let metadata = Metadata {
        mode: 0o755,
        ..Metadata::default()
    };
    Row::Entry(Entry {
        name: name.to_vec(),
        metadata,
        content,
        hard_link: None,
    })
}

fn file(name: &[u8]) -> Row {
    entry(name, Content::File(File(Extent::Inline(b"x".to_vec()))))
}

fn directory(name: &[u8], page: PageRef) -> Row {
    entry(name, Content::Directory(Directory(Some(page))))
}

fn encode<R: Record>(records: &[R]) -> Vec<u8> {
    let mut plain = vec![1, R::KIND];
    records.iter().for_each(|record| record.write(&mut plain));
    plain
}

/// Stores any records as a page, with honest totals.
fn forge<R: Record>(memory: &Memory, records: &[R]) -> PageRef {
    let totals = records
        .iter()
        .fold(Totals::default(), |sum, record| sum.plus(record.totals()));
    PageRef {
        block: store_page(&Convergence::public(), memory, encode(records)).unwrap(),
        totals,
    }
}

fn top(page: PageRef) -> Node {
    Node {
        metadata: None,
        content: Content::Directory(Directory(Some(page))),
    }
}

#[test]
fn impossible_and_repeated_names_cost_their_page_and_write_nothing_outside() {
    let bench = Bench::new();
    let memory = &bench.memory;
    let victim = bench.source.join("victim");
    let inside = forge(memory, &[file(b"victim")]);
    let link = || {
        entry(
            b"x",
            Content::Symlink(bench.source.as_os_str().as_bytes().to_vec()),
        )
    };
    let page = |first: &[u8], rows: &[Row]| Row::for_page(first.to_vec(), forge(memory, rows));
    let forgeries = [
        vec![directory(b"..", forge(memory, &[file(b"escaped")]))],
        vec![directory(b".", inside)],
        vec![file(b"")],
        vec![file(b"../../source/victim")],
        vec![file(victim.as_os_str().as_bytes())],
        vec![file(b"nul\0")],
        vec![file(&[b'n'; 5000])],
        vec![link(), directory(b"x", inside)],
        vec![file(b"b"), file(b"a")],
        vec![page(b"a", &[file(b"a"), link()]), directory(b"x", inside)],
        vec![link(), page(b"y", &[directory(b"x", inside)])],
        vec![directory(
            b"liar",
            PageRef {
                totals: Totals {
                    bytes: 9,
                    ..inside.totals
                },
                ..inside
            },
        )],
    ];
    for rows in forgeries {
        let tree = top(forge(
            memory,
            &[directory(b"bad", forge(memory, &rows)), file(b"good")],
        ));
        let problems = bench.restore(&tree, true).unwrap().problems;
        assert!(
            problems.count == 1 && messages(&problems).contains("malformed"),
            "{rows:?}"
        );
        assert_eq!(names_in(&bench.out), ["bad", "good"]);
        assert_eq!(names_in(bench.scratch.path()), ["out", "source"]);
        assert!(!victim.exists());
        fs::remove_dir_all(&bench.out).unwrap();
    }
}

#[test]
fn a_few_pages_that_unfold_without_end_are_refused_at_once() {
    let bench = Bench::new();
    let memory = &bench.memory;
    let mut tree = forge(memory, &[file(b"leaf")]);
    for _ in 0..80 {
        tree = forge(memory, &[directory(b"a", tree), directory(b"b", tree)]);
    }
    assert!(matches!(
        bench.restore(&top(tree), true),
        Err(Error::DoesNotFit { .. })
    ));

    let mut extents = forge(memory, &[Extent::Inline(vec![1; 4096])]);
    for _ in 0..5 {
        extents = forge(memory, &vec![Extent::Page(extents); 1000]);
    }
    let huge = Node {
        metadata: None,
        content: Content::File(File(Extent::Page(extents))),
    };
    assert!(matches!(
        bench.restore(&huge, true),
        Err(Error::DoesNotFit { .. })
    ));
    assert!(!bench.out.exists());

    let mut seen = Seen::default();
    let link = Link {
        kind: LinkKind::Directory,
        root: tree.block.id,
        key: tree.block.key,
    };
    visit(memory, &link, &mut seen).unwrap();
    assert_eq!(seen.blocks.len(), 81);

    let modest = PageRef {
        totals: Totals {
            entries: 2,
            ..Totals::default()
        },
        ..tree
    };
    let restored = bench
        .restore(&top(forge(memory, &[directory(b"a", modest)])), true)
        .unwrap();
    assert_eq!((restored.files, restored.problems.count), (0, 1));
}

#[test]
fn absurd_sizes_and_nesting_are_refused() {
    let memory = Memory::default();
    let mut nested = forge(&memory, &[Extent::Inline(vec![1])]);
    for _ in 0..20 {
        nested = forge(&memory, &[Extent::Page(nested)]);
    }
    let holes = forge(&memory, &[Extent::Hole(1 << 50)]);
    let oversized = BlockRef {
        length: u32::MAX,
        ..nested.block
    };
    for extent in [
        Extent::Hole(u64::MAX),
        Extent::Page(nested),
        Extent::Page(holes),
        Extent::Chunk(oversized),
    ] {
        let tree = top(forge(
            &memory,
            &[entry(b"file", Content::File(File(extent)))],
        ));
        assert!(messages(&verify(&memory, &tree, &()).unwrap()).contains("malformed"));
    }

    let mut deep = forge(&memory, &[file(b"leaf")]);
    for _ in 0..=MAX_DEPTH {
        deep = forge(&memory, &[directory(b"d", deep)]);
    }
    assert!(messages(&verify(&memory, &top(deep), &()).unwrap()).contains("too deep"));
}

#[test]
fn large_pages_on_top_of_one_another_cannot_exhaust_memory() {
    let memory = Memory::default();
    let ballast = entry(b"z", Content::Symlink(vec![b'x'; 3 * MIB]));
    let mut tree = forge(&memory, &[file(b"leaf")]);
    for _ in 0..40 {
        tree = forge(&memory, &[directory(b"d", tree), ballast.clone()]);
    }
    assert!(messages(&verify(&memory, &top(tree), &()).unwrap()).contains("too much memory"));
}

#[test]
fn a_directory_link_matches_the_documented_vector() {
    let memory = Memory::default();
    let metadata = Metadata {
        mode: 0o644,
        uid: 1000,
        gid: 1000,
        mtime: Timestamp {
            seconds: -1,
            nanos: 5,
        },
        xattrs: vec![(b"user.a".to_vec(), b"b".to_vec())],
    };
    let content = Content::File(File(Extent::Inline(b"hello".to_vec())));
    let rows = [Row::Entry(Entry {
        name: b"hi".to_vec(),
        metadata,
        content,
        hard_link: None,
    })];
    let block = forge(&memory, &rows).block;
    let link = Link {
        kind: LinkKind::Directory,
        root: block.id,
        key: block.key,
    };
    for text in [
        data_encoding::HEXLOWER.encode(&encode(&rows)),
        link.to_string(),
    ] {
        assert!(
            include_str!("../../../../docs/format.md").contains(&text),
            "{text}"
        );
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_directory_page_is_refused_or_is_a_sound_one(
        seconds: i64,
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
    ) {
        let page = forge(&Memory::default(), &[file(b"x")]);
        let mtime = Timestamp { seconds, nanos: 999_999_999 };
        let metadata = Metadata { mtime, xattrs: vec![(vec![1], vec![2])], ..Metadata::default() };
        let content = Content::BlockDevice { major: 8, minor: 1 };
        let device = Row::Entry(Entry { name: b"c".to_vec(), metadata, content, hard_link: Some(9) });
        let rows = [file(b"a"), directory(b"b", page), device, Row::for_page(b"x".to_vec(), page)];
        let mut plain = encode(&rows);
        prop_assert_eq!(&page::decode::<Row>(&page.block, &plain).unwrap().0, &rows);

        edits.iter().for_each(|(at, byte)| *at.get_mut(&mut plain) = *byte);
        if let Ok((rows, _)) = page::decode::<Row>(&page.block, &plain) {
            prop_assert!(rows.iter().all(|row| !row.name().contains(&b'/')));
            prop_assert_eq!(page::decode::<Row>(&page.block, &encode(&rows)).unwrap().0, rows);
        }
    }
}
