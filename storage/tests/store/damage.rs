//! Kinds of damage against places, on real files with real sled.

use std::{
    fs,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use dhtfs_storage::{Block, FakeDisk, Keyspace, Options, Outcome, Span, Store};

use crate::sample::*;

/// The length of a head with one live claim.
const HEAD: usize = 150;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Damage {
    /// Overwrites this many bytes, from this many hundredths of the file.
    Overwrite(usize, usize),
    /// Flips a bit in the middle and leaves the file's time alone.
    Rot,
    Truncate(usize),
    Delete,
}

const DAMAGE: [Damage; 8] = [
    Damage::Overwrite(100, 0),
    Damage::Overwrite(30_000, 40),
    Damage::Overwrite(1000, 99),
    Damage::Overwrite(usize::MAX, 0),
    Damage::Rot,
    Damage::Truncate(50),
    Damage::Truncate(0),
    Damage::Delete,
];

impl Damage {
    /// Returns the bytes that it hit.
    fn strike(self, path: &Path) -> Range<usize> {
        let file = fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap();
        let (len, modified) = file
            .metadata()
            .map(|file| (file.len() as usize, file.modified().unwrap()))
            .unwrap();
        match self {
            Self::Overwrite(count, share) => {
                let range = len * share / 100..len.min(count.saturating_add(len * share / 100));
                file.write_all_at(&noise(7777, range.len()), range.start as u64)
                    .unwrap();
                file.set_modified(SystemTime::now() + Duration::from_secs(1))
                    .unwrap();
                range
            }
            Self::Rot => {
                let mut byte = [0];
                file.read_at(&mut byte, len as u64 / 2).unwrap();
                file.write_all_at(&[byte[0] ^ 1], len as u64 / 2).unwrap();
                file.set_modified(modified).unwrap();
                len / 2..len / 2 + 1
            }
            Self::Truncate(share) => {
                file.set_len((len * share / 100) as u64).unwrap();
                len * share / 100..len
            }
            Self::Delete => {
                fs::remove_file(path).unwrap();
                0..len
            }
        }
    }
}

fn open(home: &Path) -> Store {
    Store::open(home, capacity(2 << 20)).unwrap()
}

fn segments(home: &Path) -> Vec<PathBuf> {
    files(&home.join("segments"))
}

fn find(haystack: &[u8], block: &Block) -> Option<Range<usize>> {
    let id = block.id();
    let key = haystack
        .windows(32)
        .position(|at| at[0] == id.as_bytes()[0] && at == id.as_bytes())?;
    Some(key - 18..key - 18 + HEAD + block.bytes().len())
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stop {
    Clean,
    /// With no row in the table yet.
    Killed,
    IndexLost,
}

#[test]
fn damage_to_a_segment_costs_only_the_entries_it_touches() {
    let blocks: Vec<_> = (0..27)
        .map(|seed| block(seed, 9000 + 100 * seed as usize))
        .collect();
    let [clean, killed] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let store = open(clean.path());
    put_all(&store, &blocks);
    copy_store(clean.path(), killed.path());
    drop(store);
    assert_eq!(segments(clean.path()).len(), 3);

    for place in [0, 2] {
        let bytes = fs::read(&segments(clean.path())[place]).unwrap();
        let entries: Vec<_> = blocks.iter().map(|block| find(&bytes, block)).collect();
        for (stop, damage) in [Stop::Clean, Stop::Killed, Stop::IndexLost]
            .into_iter()
            .flat_map(|stop| DAMAGE.map(|damage| (stop, damage)))
        {
            let case = format!("{damage:?} in segment {place} after {stop:?}");
            let home = tempfile::tempdir().unwrap();
            copy_store(
                if stop == Stop::Killed {
                    killed.path()
                } else {
                    clean.path()
                },
                home.path(),
            );
            let hit = damage.strike(&segments(home.path())[place]);
            if stop == Stop::IndexLost {
                fs::remove_dir_all(home.path().join("index")).unwrap();
            }

            let store = open(home.path());
            if damage == Damage::Rot {
                scrub_fully(&store);
            }
            for (block, entry) in blocks.iter().zip(&entries) {
                // The index stands in for a head, so with it only the body counts.
                let skip = if stop == Stop::Clean { HEAD } else { 0 };
                let spared = entry
                    .as_ref()
                    .is_none_or(|entry| !overlap(&(entry.start + skip..entry.end), &hit));
                let present = store
                    .row(Keyspace::Blocks, block.id())
                    .unwrap()
                    .is_some_and(|row| row.present);
                assert_eq!(
                    (present, holds(&store, block)),
                    (spared, spared),
                    "{case}: {block:?}"
                );
            }

            put_all(&store, &blocks);
            compact_fully(&store);
            assert_eq!(scrub_fully(&store), 0, "{case}");
            drop(store);
            fs::remove_dir_all(home.path().join("index")).unwrap();
            let store = open(home.path());
            assert!(blocks.iter().all(|block| holds(&store, block)), "{case}");
        }
    }
}

#[test]
fn damage_to_the_index_or_the_checkpoint_costs_nothing() {
    let blocks: Vec<_> = (0..700).map(|seed| block(seed, 20)).collect();
    let original = tempfile::tempdir().unwrap();
    // Two runs, since sled writes its snapshot file when it opens.
    blocks
        .chunks(400)
        .for_each(|half| put_all(&open(original.path()), half));
    let store = open(original.path());
    mark(&store, &blocks[..200], claim(2, 1));
    let rows = all_rows(&store);
    let usage = store.usage();
    drop(store);

    let places: Vec<_> = files(original.path())
        .into_iter()
        .filter(|path| !path.starts_with(original.path().join("segments")))
        .collect();
    assert!(places.len() >= 4, "{places:?}");
    for place in places
        .iter()
        .map(|path| path.strip_prefix(original.path()).unwrap())
    {
        for damage in DAMAGE {
            let home = tempfile::tempdir().unwrap();
            copy_store(original.path(), home.path());
            damage.strike(&home.path().join(place));
            let store = open(home.path());
            assert!(
                all_rows(&store) == rows && store.usage().bytes == usage.bytes,
                "{damage:?} in {place:?}"
            );
        }
    }
}

#[test]
fn an_index_that_opens_cleanly_with_rows_missing_is_rebuilt() {
    let home = tempfile::tempdir().unwrap();
    let blocks: Vec<_> = (0..20).map(|seed| block(seed, 3000)).collect();
    put_all(&open(home.path()), &blocks);
    let table = fs::read_dir(home.path().join("index"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let config = || {
        sled::Config::new()
            .path(&table)
            .segment_size(32 << 10)
            .flush_every_ms(None)
    };
    // Its lock is released a moment after the store closes.
    let db = (0..100_000).find_map(|_| config().open().ok()).unwrap();
    assert!(
        db.remove([&[0], &blocks[5].id().as_bytes()[..]].concat())
            .unwrap()
            .is_some()
    );
    drop(db);
    assert!(holds(&open(home.path()), &blocks[5]));
}

#[test]
fn a_stored_copy_of_a_segment_is_never_read_as_entries() {
    let [home, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let open = |home: &tempfile::TempDir| Store::open(home.path(), Options::default()).unwrap();
    let ghost = block(1, 3000);
    let stranger = block(2, 3000);
    let last = block(3, 3000);
    put(&open(&other), &stranger);
    let store = open(&home);
    put(&store, &ghost);
    let copies =
        [&home, &other].map(|home| Block::new(fs::read(&segments(home.path())[0]).unwrap().into()));
    store.discard(Keyspace::Blocks, &all_rows(&store)).unwrap();
    put_all(&store, &copies);
    put(&store, &last);
    drop(store);

    let path = &segments(home.path())[0];
    let mut bytes = fs::read(path).unwrap();
    for copy in &copies {
        let head = find(&bytes, copy).unwrap().start;
        bytes[head..head + HEAD].fill(0);
    }
    fs::write(path, bytes).unwrap();
    fs::remove_dir_all(home.path().join("index")).unwrap();
    assert_eq!(
        all_rows(&open(&home))
            .iter()
            .map(|row| row.id)
            .collect::<Vec<_>>(),
        [last.id()]
    );
}

#[test]
fn the_index_restores_a_lost_claim_and_a_small_body() {
    let home = tempfile::tempdir().unwrap();
    let large = [block(1, 131_000)];
    let small = block(2, 1000);
    let store = open(home.path());
    put_all(&store, &large);
    mark(&store, &large, claim(2, 1));
    put(&store, &small);
    drop(store);
    Damage::Delete.strike(&segments(home.path())[1]);

    drop(open(home.path()));
    fs::remove_dir_all(home.path().join("index")).unwrap();
    let store = open(home.path());
    assert!(holds(&store, &small) && holds(&store, &large[0]));
    assert_eq!(
        store
            .row(Keyspace::Blocks, large[0].id())
            .unwrap()
            .unwrap()
            .claims,
        [claim(1, 1), claim(2, 1)]
    );
}

#[test]
fn a_claim_lost_along_with_the_index_does_not_empty_the_trash_at_once() {
    for damage in [
        Damage::Delete,
        Damage::Truncate(0),
        Damage::Overwrite(100, 0),
    ] {
        let home = tempfile::tempdir().unwrap();
        let revived = [block(1, 3000)];
        let store = open(home.path());
        put_all(&store, &revived);
        mark(&store, &revived, release(1, 1));
        put(&store, &block(2, 140_000));
        mark(&store, &revived, claim(1, 2));
        drop(store);
        damage.strike(&segments(home.path())[2]);
        fs::remove_dir_all(home.path().join("index")).unwrap();

        compact_fully(&open(home.path()));
        let store = open(home.path());
        assert_eq!(
            (
                store.usage().trash_bytes,
                store.empty_trash(Duration::ZERO).unwrap()
            ),
            (3000, 0),
            "{damage:?}"
        );
        assert_eq!(
            mark(&store, &revived, claim(1, 2)),
            [Outcome::Held(vec![claim(1, 2)])]
        );
    }
}

#[test]
fn the_trash_is_emptied_again_a_day_after_such_damage() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    put(&store, &block(1, 3000));
    drop(store);
    disk.lose_segment();
    disk.lose_index();
    let store = simulated(&disk);
    let blocks = [block(2, 3000)];
    put_all(&store, &blocks);
    mark(&store, &blocks, release(1, 1));
    assert_eq!(store.empty_trash(Duration::ZERO).unwrap(), 0);
    disk.set_time(DAY * 2);
    assert_eq!(store.empty_trash(Duration::ZERO).unwrap(), 3000);
}

#[test]
fn a_segment_that_was_away_for_a_while_is_taken_back() {
    let home = tempfile::tempdir().unwrap();
    let blocks = [block(1, 100_000), block(2, 100_000)];
    put_all(&open(home.path()), &blocks);
    let path = segments(home.path()).remove(0);
    let away = home.path().join("away");
    fs::rename(&path, &away).unwrap();
    let store = open(home.path());
    compact_fully(&store);
    assert_eq!(store.usage().wanted, 1);
    drop(store);

    fs::rename(&away, &path).unwrap();
    let store = open(home.path());
    compact_fully(&store);
    assert!(blocks.iter().all(|block| holds(&store, block)));
}

#[test]
fn damage_under_a_running_store_is_noticed_and_never_acknowledged() {
    for damage in [
        Damage::Delete,
        Damage::Truncate(10),
        Damage::Overwrite(usize::MAX, 0),
    ] {
        let home = tempfile::tempdir().unwrap();
        let old = [block(1, 5000), block(2, 5000)];
        let new = block(3, 5000);
        let store = open(home.path());
        put_all(&store, &old);
        damage.strike(&segments(home.path())[0]);

        put(&store, &new);
        assert_eq!(
            mark(&store, &old[..1], claim(1, 1)),
            [Outcome::Missing(vec![claim(1, 1)])],
            "{damage:?}"
        );
        assert!(store.scrub_is_due(DAY));
        store.scrub(1).unwrap();
        store.checkpoint().unwrap();
        assert!(!store.scrub_is_due(DAY), "{damage:?}");
        assert_eq!(
            store
                .fingerprint(Keyspace::Blocks, Span::ALL)
                .unwrap()
                .count,
            1,
            "{damage:?}"
        );
        drop(store);
        fs::remove_dir_all(home.path().join("index")).unwrap();
        assert!(holds(&open(home.path()), &new), "{damage:?}");
    }
}

#[test]
fn copies_outlast_a_while_in_which_their_files_are_away() {
    let blocks: Vec<_> = (0..27).map(|seed| block(seed, 9000)).collect();
    for (whole_directory, read_meanwhile) in [(true, true), (false, true), (false, false)] {
        let home = tempfile::tempdir().unwrap();
        let store = open(home.path());
        put_all(&store, &blocks);
        let path = if whole_directory {
            home.path().join("segments")
        } else {
            segments(home.path()).remove(0)
        };
        let away = home.path().join("away");
        fs::rename(&path, &away).unwrap();
        if read_meanwhile {
            let read = store.read(Keyspace::Blocks, blocks[0].id());
            assert_eq!(read.is_err(), whole_directory, "{read:?}");
        }
        let scrubbed = store.checkpoint().and_then(|()| store.scrub(u64::MAX));
        assert_eq!(scrubbed.is_err(), whole_directory);
        assert_eq!(store.usage().wanted == 0, whole_directory);

        fs::rename(&away, &path).unwrap();
        compact_fully(&store);
        assert!(blocks.iter().all(|block| holds(&store, block)));
        drop(store);
        fs::remove_dir_all(home.path().join("index")).unwrap();
        let store = open(home.path());
        assert!(blocks.iter().all(|block| holds(&store, block)));
    }
}

#[test]
fn a_new_capacity_costs_no_rebuild() {
    let home = tempfile::tempdir().unwrap();
    let block = block(1, 9000);
    put(&open(home.path()), &block);
    let table = files(&home.path().join("index"));
    let store = Store::open(home.path(), Options::default()).unwrap();
    assert!(holds(&store, &block) && table[0].exists());
}

#[test]
fn a_probe_fails_with_the_disk_but_not_for_want_of_room() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    put(&store, &block(1, 3000));
    store.probe().unwrap();
    // Making the file, writing it and syncing it.
    for step in 0..3 {
        disk.fail_after(step);
        assert!(!store.probe().unwrap_err().is_read_only());
    }
    disk.fill();
    store.probe().unwrap();
}
