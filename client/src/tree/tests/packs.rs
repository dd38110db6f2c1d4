//! Small files in packs: what they cost as a tree changes, and what a link to one opens.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::*;
use crate::blocks::{BlockSource, Pending};
use crate::content::extent::Extent;
use crate::content::pack::MemberRef;
use crate::content::{Link, read_range};

const FILES: u64 = 600;
const LENGTH: usize = 7000;
const TOTAL: usize = FILES as usize * LENGTH;

fn name(file: u64) -> String {
    format!("top/{}/{file}", file / 50)
}

fn small_files() -> Bench {
    let mut bench = Bench::new();
    bench.options.name = Some("files".into());
    for file in 0..FILES {
        bench.write(name(file), noise(file, LENGTH));
    }
    bench
}

impl Bench {
    /// Changes every `step`th file, from the one numbered `night`.
    fn change(&self, night: u64, step: usize) {
        for file in (night..FILES).step_by(step) {
            self.write(name(file), noise((night + 1) << 32 | file, LENGTH));
        }
    }

    fn member(&self, stored: &Stored, path: &str) -> MemberRef {
        match self.node(stored, path).content {
            Content::File(crate::content::File(Extent::Packed(member))) => member,
            other => panic!("{other:?}"),
        }
    }

    fn cat(&self, stored: &Stored, path: &str) -> Result<Vec<u8>> {
        let Content::File(file) = self.node(stored, path).content else {
            panic!()
        };
        let mut bytes = Vec::new();
        read_range(&self.memory, &file, 0, None, &mut bytes, &())?;
        Ok(bytes)
    }

    fn reached(&self, link: &Link) -> BTreeSet<BlockId> {
        struct Ids(BTreeSet<BlockId>);
        impl Visitor for Ids {
            fn block(&mut self, _: &[u8], id: BlockId, _: Role, _: u32) -> Result<()> {
                self.0.insert(id);
                Ok(())
            }

            fn unreadable(&mut self, _: &[u8], _: BlockId, error: Error) -> Result<()> {
                Err(error)
            }
        }
        let mut ids = Ids(BTreeSet::new());
        visit(&self.memory, link, &mut ids).unwrap();
        ids.0
    }

    /// The stored size of a tree, which must come back whole and have listed just its own blocks.
    fn checked_size(&self, stored: &Stored) -> usize {
        let _ = fs::remove_dir_all(&self.out);
        assert_eq!(
            self.restore(&self.node(stored, ""), false)
                .unwrap()
                .problems
                .count,
            0
        );
        assert_eq!(snapshot(&self.out), snapshot(&self.source));
        let reached = self.reached(&stored.link);
        let listed = stored
            .blocks
            .iter()
            .map(|pair| BlockId::from_bytes(pair.unwrap().0));
        assert_eq!(listed.collect::<BTreeSet<_>>(), reached);
        let blocks = self.memory.blocks.lock();
        reached.iter().map(|id| blocks[id].bytes().len()).sum()
    }

    fn lose_cache(&self) {
        fs::remove_dir_all(self.options.cache.as_ref().unwrap()).unwrap();
    }
}

#[test]
fn many_files_make_few_blocks_and_the_same_ones_on_another_device() {
    let bench = small_files();
    let stored = bench.store();
    assert!(bench.memory.blocks.lock().len() < 40);
    assert!(bench.checked_size(&stored) < TOTAL + TOTAL / 20);
    let fetched = bench.memory.take_fetched();
    let pack = bench.member(&stored, &name(300)).location.pack;
    assert_eq!(fetched.iter().filter(|id| **id == pack).count(), 1);

    bench.lose_cache();
    bench.memory.take_sent();
    assert_eq!(bench.store().link, stored.link);
    assert_eq!(bench.memory.take_sent(), 0);
}

#[test]
fn equal_files_share_a_member() {
    let bench = small_files();
    bench.write("top/0/0-again", noise(0, LENGTH));
    bench.write("z", noise(0, LENGTH));
    let stored = bench.store();
    for path in ["top/0/0-again", "z"] {
        assert_eq!(bench.member(&stored, path), bench.member(&stored, &name(0)));
    }
}

#[test]
fn each_night_costs_its_changes_and_the_waste_stays_bounded() {
    let bench = small_files();
    let fresh = bench.checked_size(&bench.store());
    bench.memory.take_sent();
    let changed = TOTAL / 20;
    let mut sent = Vec::new();
    for night in 0..40 {
        // Three files in ten never change, so no first pack dies by itself.
        for file in (night % 14..FILES).step_by(20) {
            bench.write(name(file), noise(night << 40 | file | 1 << 60, LENGTH));
        }
        let stored = bench.store();
        sent.push(bench.memory.take_sent());
        if night == 39 {
            assert!(bench.checked_size(&stored) < fresh * 8 / 5);
        }
    }
    assert!(sent[0] < changed * 5 / 4, "{sent:?}");
    assert!(sent.iter().sum::<usize>() < 40 * 2 * changed, "{sent:?}");
}

#[test]
fn moved_files_and_a_lost_cache_send_only_pages() {
    let mut bench = small_files();
    bench.store();
    for night in 0..3 {
        bench.change(night, 20);
        bench.store();
    }
    let cheaply = |bench: &Bench| {
        bench.memory.take_sent();
        let stored = bench.store();
        assert_eq!(stored.read_files, FILES);
        assert!(bench.memory.take_sent() < TOTAL / 50);
        bench.checked_size(&stored);
        stored
    };
    fs::rename(bench.source.join("top"), bench.source.join("moved")).unwrap();
    cheaply(&bench);

    let renamed = bench.scratch.path().join("renamed");
    fs::rename(&bench.source, &renamed).unwrap();
    bench.source = renamed;
    bench.options.name = Some("renamed".into());
    let link = cheaply(&bench).link;

    bench.lose_cache();
    let source = Memory::default();
    *source.blocks.lock() = bench.memory.blocks.lock().clone();
    bench.options.previous = Some(Previous {
        source: Arc::new(source),
        link,
    });
    assert_eq!(cheaply(&bench).link, link);
}

#[test]
fn the_files_of_a_lost_pack_are_named_and_then_sent_again() {
    let bench = small_files();
    let stored = bench.store();
    let pack = bench.member(&stored, &name(300)).location.pack;
    let in_pack =
        (0..FILES).filter(|file| bench.member(&stored, &name(*file)).location.pack == pack);
    let in_pack = in_pack.count() as u64;
    bench.memory.blocks.lock().remove(&pack);
    let restored = bench.restore(&bench.node(&stored, ""), false).unwrap();
    assert_eq!(
        (restored.problems.count, restored.files),
        (in_pack, FILES - in_pack)
    );

    let again = bench.store();
    assert_eq!(again.read_files, in_pack);
    bench.checked_size(&again);
}

#[test]
fn one_file_costs_its_range_and_a_wrong_range_is_passed_over() {
    let bench = small_files();
    let stored = bench.store();
    let file = (0..FILES)
        .find(|file| bench.member(&stored, &name(*file)).location.offset > 0)
        .unwrap();
    let pack = bench.member(&stored, &name(file)).location.pack;
    for is_spoiled in [false, true] {
        *bench.memory.spoils_ranges.lock() = is_spoiled;
        assert_eq!(
            bench.cat(&stored, &name(file)).unwrap(),
            noise(file, LENGTH)
        );
        assert_eq!(bench.memory.take_fetched().contains(&pack), is_spoiled);
    }
    assert_eq!(*bench.memory.ranges.lock(), [LENGTH as u32 + 22; 2]);
}

/// Whoever has a link can fetch whole packs, and try each key that the link reaches on each member.
#[test]
fn a_link_opens_no_neighbour_and_no_file_deleted_before_its_version() {
    struct Keys<'a>(&'a Memory);
    impl Keys<'_> {
        fn open(&self, link: &Link, member: &MemberRef) -> bool {
            let top = resolve(self.0, link, None, b"").unwrap();
            let mut walk = read::walk::Walk::new(self.0, &top.content);
            let mut keys = vec![link.key];
            while let Some(event) = walk.next() {
                match event {
                    read::walk::Event::Extent(extent) => keys.extend(extent.key()),
                    read::walk::Event::Manifest(page) => keys.push(page.key),
                    _ => {}
                }
            }
            let pack = Pending::wait(self.0.fetch(member.location.pack, 0)).unwrap();
            let sealed = &pack.bytes()[member.location.range()];
            keys.iter()
                .any(|key| crate::siv::open(key, &[], &mut sealed.to_vec()).is_some())
        }
    }
    let bench = Bench::new();
    let paths = [
        "shared/deleted",
        "shared/kept",
        "shared/other",
        "unshared/secret",
    ];
    for (seed, path) in (0..).zip(paths) {
        bench.write(path, noise(seed, 500));
    }
    let first = bench.store();
    let members = paths.map(|path| bench.member(&first, path));
    fs::remove_file(bench.source.join(paths[0])).unwrap();
    let second = bench.store();
    assert!(
        members
            .iter()
            .all(|it| it.location.pack == bench.member(&second, paths[1]).location.pack)
    );

    let opened = |path: &str| {
        let content = bench.node(&second, path).content;
        let link = adopt(&bench.memory, &content, &owner(), &bench.memory, &()).unwrap();
        members.map(|member| Keys(&bench.memory).open(&link, &member))
    };
    assert_eq!(opened("shared/kept"), [false, true, false, false]);
    assert_eq!(opened("shared"), [false, true, true, false]);
    assert_eq!(opened(""), [false, true, true, true]);
}

#[test]
fn a_file_is_the_same_in_either_format_and_is_not_sent_again_for_the_change() {
    let mut bench = small_files();
    bench.write("inline", noise(1, 300));
    bench.options.packs = false;
    let old = bench.store();
    bench.lose_cache();
    bench.options.packs = true;
    let packed = bench.store();
    let mut changes = 0;
    let mut count = |_: &[u8], _, _: &Content| {
        changes += 1;
        Ok(())
    };
    diff(
        &bench.memory,
        &bench.node(&old, ""),
        &bench.node(&packed, ""),
        &mut count,
    )
    .unwrap();
    assert_eq!((changes, old.link == packed.link), (0, false));

    bench.options.packs = false;
    assert_eq!(bench.store().link, old.link);

    bench.lose_cache();
    let source = Memory::default();
    bench.memory.blocks.lock().retain(|id, block| {
        source.blocks.lock().insert(*id, block.clone());
        block.bytes().len() < 2 * LENGTH
    });
    bench.options.packs = true;
    bench.options.previous = Some(Previous {
        source: Arc::new(source),
        link: old.link,
    });
    bench.memory.take_sent();
    bench.store();
    assert!(bench.memory.take_sent() < TOTAL / 50);
}

#[test]
fn opening_a_few_files_fetches_the_rest_of_their_directory() {
    let mut bench = Bench::new();
    bench.options.packs = false;
    (0..40).for_each(|file| _ = bench.write(format!("{file}"), noise(file, LENGTH)));
    let Content::Directory(top) = bench.node(&bench.store(), "").content else {
        panic!()
    };
    let memory = Arc::new(std::mem::take(&mut bench.memory));
    let browser = Browser::new(memory.clone(), 0);
    memory.take_fetched();
    browser.note_opening(&top, LENGTH as u64);
    assert_eq!(memory.take_fetched().len(), 0);
    browser.note_opening(&top, LENGTH as u64);
    assert_eq!(memory.take_fetched().len(), 1 + 40);
}

#[test]
fn two_names_of_a_file_stay_linked_however_each_is_stored() {
    for length in [300, LENGTH] {
        let mut bench = Bench::new();
        let first = bench.write("a/first", noise(1, length));
        fs::hard_link(first, bench.write("b/other", "").with_file_name("second")).unwrap();
        bench.options.packs = false;
        bench.store();
        fs::rename(bench.source.join("b"), bench.source.join("0")).unwrap();
        bench.options.packs = true;
        let stored = bench.store();
        assert_ne!(
            bench.node(&stored, "a/first").content,
            bench.node(&stored, "0/second").content
        );
        bench.checked_size(&stored);
        assert_eq!(fs::metadata(bench.out.join("a/first")).unwrap().nlink(), 2);
    }
}
