//! Capacity, full disks, and space coming back.

use std::{io::Write as _, time::Duration};

use dhtfs_storage::{
    Block, Charge, FakeDisk, Keyspace, MAX_ACCOUNTS, MAX_CLAIMS, Options, Outcome, Store, Write,
};

use crate::sample::*;

const MIB: u64 = 1 << 20;

/// Stores blocks until one is refused, calling `check` after each batch.
fn fill(store: &Store, first_seed: u64, len: usize, check: impl Fn()) -> Vec<Block> {
    let mut held = Vec::new();
    for batch in 0..10_000 {
        let blocks: Vec<_> = (0..16)
            .map(|at| block(first_seed + batch * 16 + at, len))
            .collect();
        let outcomes = store
            .write(
                Keyspace::Blocks,
                blocks
                    .iter()
                    .map(|block| with_body(block, claim(1, 1)))
                    .collect(),
            )
            .unwrap();
        check();
        held.extend(
            blocks
                .into_iter()
                .zip(&outcomes)
                .filter(|(_, outcome)| **outcome != Outcome::Full)
                .map(|(block, _)| block),
        );
        if outcomes.contains(&Outcome::Full) {
            return held;
        }
    }
    panic!("the store never fills");
}

/// Deletes as a node does: what is refused is tried again after a round of upkeep.
fn delete(store: &Store, blocks: &[Block], check: impl Fn()) {
    for _ in 0..50 {
        let outcomes = mark(store, blocks, release(1, 1));
        check();
        store.empty_trash(Duration::ZERO).unwrap();
        store
            .discard(Keyspace::Blocks, &store.spent(None, usize::MAX).unwrap())
            .unwrap();
        check();
        while store.compact().unwrap() > 0 {
            check();
        }
        if !outcomes.contains(&Outcome::Full) && store.usage().trash_bytes == 0 {
            return;
        }
    }
    panic!("deletion is stuck at {:?}", store.usage());
}

fn every_other(blocks: &[Block], from: usize) -> Vec<Block> {
    blocks.iter().skip(from).step_by(2).cloned().collect()
}

#[test]
fn a_tiny_capacity_is_never_passed_and_is_mostly_usable_again_and_again() {
    for (len, usable) in [(60_000, 4 * MIB), (1500, 2 * MIB)] {
        let home = tempfile::tempdir().unwrap();
        let store = Store::open(home.path(), capacity(5 * MIB)).unwrap();
        let check = || {
            assert!(
                size_of_store(home.path()) <= 5 * MIB,
                "{}",
                size_of_store(home.path())
            )
        };
        let mut kept = Vec::new();
        for round in 0..3 {
            kept.extend(fill(&store, round << 32, len, check));
            let usage = store.usage();
            assert!(
                usage.full && usage.bytes > usable,
                "blocks of {len}, round {round}: {usage:?}"
            );
            assert!(matches!(
                put(&store, &Block::record([1; 16], noise(round, 3000).into())),
                Outcome::Held(_)
            ));
            delete(&store, &every_other(&kept, 0), check);
            kept = every_other(&kept, 1);
            assert!(!store.usage().full && kept.iter().all(|block| holds(&store, block)));
        }
    }
}

fn record(seed: u64) -> Block {
    Block::record([1; 16], noise(seed, 729).into())
}

fn put_removal(store: &Store, seed: u64) -> Outcome {
    let writes = vec![with_body(&record(seed), claim(1, 1))];
    store.write_removals(writes).unwrap().remove(0)
}

#[test]
fn claims_and_records_leave_room_to_remove_and_release_everything() {
    for len in [1500, 20_000] {
        let home = tempfile::tempdir().unwrap();
        let store = Store::open(home.path(), capacity(12 * MIB)).unwrap();
        let blocks = fill(&store, 0, len, || {});
        let claim_all = |&device: &u8| {
            let outcomes = mark(&store, &blocks, claim(device, 1));
            compact_fully(&store);
            !outcomes.contains(&Outcome::Full)
        };
        // Devices go on trying after the first refusal, and take what compaction frees.
        let devices = (2..=255).take_while(claim_all).count() as u8 + 4;
        (2..=devices).for_each(|device| _ = claim_all(&device));
        let records = (0..).take_while(|&seed| put(&store, &record(seed)) != Outcome::Full);
        assert!(records.count() > 0, "a failed upload cannot be cancelled");
        assert_ne!(put_removal(&store, u64::MAX), Outcome::Full);

        // The trash is not emptied meanwhile: that takes a week.
        for batch in all_rows(&store).chunks(1024) {
            let release_all = |_| {
                let releases = batch.iter().map(|row| Write {
                    id: row.id,
                    body: None,
                    claims: (row.claims.iter().map(|it| release(it.device[0], 1))).collect(),
                });
                let outcomes = store.write(Keyspace::Blocks, releases.collect()).unwrap();
                compact_fully(&store);
                !outcomes.contains(&Outcome::Full)
            };
            assert!((0..20).any(release_all), "{len}: {:?}", store.usage());
        }
        assert_eq!(store.usage().blocks, 0);
        delete(&store, &[], || {
            assert!(size_of_store(home.path()) <= 12 * MIB)
        });
        assert!(!store.usage().full);
    }
}

#[test]
fn a_journal_of_any_size_can_use_its_reserve() {
    for count in [1, 10, 100] {
        let disk = FakeDisk::new(1);
        disk.set_size(Some(40 * MIB));
        let blocks: Vec<_> = (0..count).map(|seed| block(seed, 50_000)).collect();
        put_all(&simulated(&disk), &blocks);
        for _ in 0..3 {
            disk.fill();
            drop(simulated(&disk));
        }
        let store = simulated(&disk);
        assert_eq!(put(&store, &block(999, 50_000)), Outcome::Full);
        assert_ne!(put_removal(&store, 1), Outcome::Full, "{count}");
        delete(&store, &blocks, || {});
    }
}

#[test]
fn a_store_whose_reserve_was_taken_deletes_with_what_is_left() {
    let disk = FakeDisk::new(1);
    let blocks: Vec<_> = (0..400).map(|seed| block(seed, 100_000)).collect();
    put_all(&simulated(&disk), &blocks);
    disk.set_size(Some(disk.used_bytes() + MIB));
    let store = simulated(&disk);
    assert_ne!(put_removal(&store, 1), Outcome::Full);
    delete(&store, &blocks, || {});
    assert!(disk.used_bytes() < MIB);
}

#[test]
fn a_store_above_a_lowered_capacity_can_still_shrink() {
    let disk = FakeDisk::new(1);
    let blocks: Vec<_> = (0..40).map(|seed| block(seed, 100_000)).collect();
    put_all(&simulated(&disk), &blocks);
    let store = Store::simulated(disk.clone(), capacity(3 * MIB)).unwrap();
    assert_eq!(put(&store, &block(99, 10_000)), Outcome::Full);
    delete(&store, &every_other(&blocks, 0), || {});
    assert!(
        !fill(&store, 100, 10_000, || assert!(
            disk.used_bytes() <= 3 * MIB
        ))
        .is_empty()
    );
}

#[test]
fn a_disk_that_another_program_fills_still_serves_and_deletes() {
    let disk = FakeDisk::new(1);
    disk.set_size(Some(16 * MIB));
    let store = simulated(&disk);
    let blocks: Vec<_> = (0..100).map(|seed| block(seed, 50_000)).collect();
    put_all(&store, &blocks);
    disk.fill();
    assert_eq!(put(&store, &block(999, 50_000)), Outcome::Full);

    disk.cut_power();
    let store = simulated(&disk);
    assert!(blocks.iter().all(|block| holds(&store, block)));
    assert!(matches!(
        put(&store, &Block::record([1; 16], noise(1, 3000).into())),
        Outcome::Held(_)
    ));
    delete(&store, &every_other(&blocks, 0), || {});
    assert!(fill(&store, 1000, 50_000, || {}).len() > 45);
}

#[test]
#[ignore = "fills the file system at DHTFS_SMALL_DISK, which should be an empty one of about 64 MiB"]
fn a_real_disk_that_another_program_fills_still_serves_and_deletes() {
    let disk = tempfile::tempdir_in(std::env::var_os("DHTFS_SMALL_DISK").unwrap()).unwrap();
    let open = || Store::open(disk.path().join("store"), Options::default()).unwrap();
    let take_the_rest = |name| {
        let mut filler = std::fs::File::create(disk.path().join(name)).unwrap();
        assert!(
            (0..1 << 16).any(|_| filler.write_all(&[1; 4096]).is_err()),
            "the disk is too large"
        );
    };
    let store = open();
    let blocks: Vec<_> = (0..2000).map(|seed| block(seed, 10_000)).collect();
    put_all(&store, &blocks);
    take_the_rest("first");
    assert_eq!(put(&store, &block(9999, 50_000)), Outcome::Full);
    store.checkpoint().unwrap();
    drop(store);

    take_the_rest("second");
    let store = open();
    assert!(blocks.iter().all(|block| holds(&store, block)));
    delete(&store, &every_other(&blocks, 0), || {});
    assert!(fill(&store, 10_000, 10_000, || {}).len() > 700);
    std::fs::remove_file(disk.path().join("first")).unwrap();
    assert!(fill(&store, 20_000, 10_000, || {}).len() > 2000);

    drop(store);
    std::fs::remove_dir_all(disk.path().join("store/index")).unwrap();
    std::fs::remove_file(disk.path().join("store/reserve")).unwrap();
    take_the_rest("third");
    let store = open();
    assert!(
        every_other(&blocks, 1)
            .iter()
            .all(|block| holds(&store, block))
    );
}

#[test]
fn a_disk_with_no_room_at_all_serves_reads_and_recovers_without_a_restart() {
    let disk = FakeDisk::new(1);
    let blocks = [block(1, 50_000)];
    put_all(&simulated(&disk), &blocks);
    disk.set_size(Some(0));
    disk.lose_index();
    let store = simulated(&disk);
    assert!(holds(&store, &blocks[0]) && store.usage().full);
    assert_eq!(mark(&store, &blocks, claim(1, 2)), [Outcome::Full]);
    assert_eq!(
        mark(&store, &blocks, claim(1, 1)),
        [Outcome::Held(vec![claim(1, 1)])]
    );
    store.checkpoint().unwrap();

    disk.set_size(None);
    assert!(!store.usage().full);
    put_all(&store, &[block(2, 50_000)]);
}

#[test]
fn deleting_most_rows_shrinks_the_journal_and_the_index() {
    let home = tempfile::tempdir().unwrap();
    let open = || Store::open(home.path(), capacity(32 * MIB)).unwrap();
    let store = open();
    let blocks: Vec<_> = (0..8000).map(|seed| block(seed, 300)).collect();
    blocks.chunks(1000).for_each(|batch| put_all(&store, batch));
    let (kept, doomed) = blocks.split_at(100);
    delete(&store, doomed, || {});
    store.checkpoint().unwrap();
    // The slack is in proportion to the segments, which are an eighth of the largest here.
    assert!(
        size_of_store(home.path()) < 12 * MIB / 8,
        "{}",
        size_of_store(home.path())
    );

    drop(store);
    assert!(holds(&open(), &kept[0]));
    std::fs::remove_dir_all(home.path().join("index")).unwrap();
    assert_eq!(all_rows(&open()).len(), kept.len());
}

#[test]
fn large_blocks_take_little_more_than_their_size() {
    let home = tempfile::tempdir().unwrap();
    let store = Store::open(home.path(), Options::default()).unwrap();
    (0..24).for_each(|seed| put_all(&store, &[block(seed, 1 << 20)]));
    store.checkpoint().unwrap();
    let size = size_of_store(home.path());
    assert!(
        size < 24 * MIB * 103 / 100 && store.usage().disk_bytes.abs_diff(size) < 20_000,
        "{size}"
    );
}

#[test]
fn a_shared_block_counts_for_each_owner_and_the_owners_are_bounded() {
    let store = Store::simulated(FakeDisk::new(1), Options::default()).unwrap();
    let owner = |number: usize| {
        let mut claim = claim(1, 1);
        claim.owner[..8].copy_from_slice(&(number as u64).to_le_bytes());
        claim
    };
    let write = |seed: usize, claims: Vec<_>| {
        let mut write = with_body(&block(seed as u64, 100), claim(1, 1));
        write.claims = claims;
        store.write(Keyspace::Blocks, vec![write]).unwrap()
    };
    for first in (0..MAX_ACCOUNTS).step_by(MAX_CLAIMS) {
        write(first, (first..first + MAX_CLAIMS).map(owner).collect());
    }
    let charges = store.charges();
    assert_eq!(charges.len(), MAX_ACCOUNTS);
    assert!(charges.values().all(|it| it.live == 100 + Charge::ITEM));
    assert_eq!(write(1, vec![owner(MAX_ACCOUNTS)]), [Outcome::Full]);
    assert_eq!(write(1, vec![owner(0)]), [Outcome::Held(vec![owner(0)])]);
}
