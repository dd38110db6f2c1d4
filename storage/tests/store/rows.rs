//! Writes, claims, the trash and the questions that repair asks.

use std::time::{Duration, SystemTime};

use dhtfs_storage::{
    Block, BlockId, Claim, Error, FakeDisk, Fingerprint, Keyspace, MAX_BLOCK_BYTES, MAX_CLAIMS,
    Options, Outcome, Span, Store, Write,
};

use crate::sample::*;

#[test]
fn blocks_of_every_size_come_back_after_a_restart_and_a_rebuild() {
    let home = tempfile::tempdir().unwrap();
    let open = || Store::open(home.path().join("new/store"), Options::default()).unwrap();
    let blocks = [0, 1, 2047, 2048, 2049, 300_000, MAX_BLOCK_BYTES].map(|len| block(1, len));
    put_all(&open(), &blocks);
    let made = open().last_scrub();
    assert!(blocks.iter().all(|block| holds(&open(), block)));
    assert_eq!(
        open().last_scrub(),
        made,
        "a clean restart needs no rebuild"
    );

    std::fs::remove_dir_all(home.path().join("new/store/index")).unwrap();
    let store = open();
    assert!(
        blocks
            .iter()
            .all(|block| store.verify(Keyspace::Blocks, block.id()).unwrap())
    );
    assert_eq!(
        store.usage().bytes,
        blocks.iter().map(|block| block.bytes().len() as u64).sum()
    );
}

#[test]
fn a_second_opening_is_refused_by_name() {
    let home = tempfile::tempdir().unwrap();
    let _first = Store::open(home.path(), Options::default()).unwrap();
    let second = Store::open(home.path(), Options::default());
    assert!(matches!(second, Err(Error::Locked { path }) if path == home.path()));
}

#[test]
fn an_oversized_or_misplaced_body_is_refused() {
    let store = simulated(&FakeDisk::new(1));
    let write = |keyspace, write| store.write(keyspace, vec![write]).unwrap_err();
    let small = with_body(&block(1, 10), claim(1, 1));
    assert!(matches!(
        write(Keyspace::Records, small.clone()),
        Error::WrongBody { .. }
    ));
    assert!(matches!(
        write(
            Keyspace::Blocks,
            Write {
                id: BlockId::MIN,
                ..small
            }
        ),
        Error::WrongBody { .. }
    ));
    let large = with_body(&block(1, MAX_BLOCK_BYTES + 1), claim(1, 1));
    assert!(matches!(
        write(Keyspace::Blocks, large),
        Error::TooLarge { .. }
    ));
}

#[test]
fn writes_that_change_nothing_and_idle_upkeep_leave_the_disk_alone() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    let held = block(1, 5000);
    let absent = block(2, 5000);
    put(&store, &held);
    store.checkpoint().unwrap();
    let steps = disk.steps();

    let writes = vec![
        with_body(&held, claim(1, 0)),
        without_body(&absent, claim(1, 1)),
        with_body(&absent, release(1, 1)),
    ];
    let missing = Outcome::Missing(Vec::new());
    assert_eq!(
        store.write(Keyspace::Blocks, writes).unwrap(),
        [Outcome::Held(vec![claim(1, 1)]), missing.clone(), missing]
    );
    assert_eq!(
        (
            store.compact().unwrap(),
            store.empty_trash(Duration::ZERO).unwrap()
        ),
        (0, 0)
    );
    store.checkpoint().unwrap();
    assert_eq!(disk.steps(), steps);
}

#[test]
fn a_row_takes_no_more_than_the_most_claims() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    let blocks = [block(1, 10)];
    put_all(&store, &blocks);
    let claims: Vec<_> = (0..MAX_CLAIMS)
        .map(|device| release(device as u8, 1))
        .collect();
    let write = Write {
        id: blocks[0].id(),
        body: None,
        claims: claims.clone(),
    };
    assert_eq!(
        store.write(Keyspace::Blocks, vec![write]).unwrap(),
        [Outcome::Held(claims.clone())]
    );
    assert_eq!(
        mark(
            &store,
            &blocks,
            Claim {
                owner: [2; 32],
                ..claim(1, 1)
            }
        ),
        [Outcome::Full]
    );
    disk.cut_power();
    assert_eq!(all_rows(&simulated(&disk))[0].claims, claims);
}

#[test]
fn trash_stays_readable_for_its_grace_and_a_claim_revives_it() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    let blocks = [block(1, 3000), block(2, 4000)];
    put_all(&store, &blocks);
    disk.set_time(DAY * 10);
    mark(&store, &blocks, release(1, 1));
    assert_eq!((store.usage().blocks, store.usage().trash_bytes), (0, 7000));

    disk.cut_power();
    disk.lose_index();
    let store = simulated(&disk);
    disk.set_time(DAY * 16);
    assert_eq!(store.empty_trash(DAY * 7).unwrap(), 0);
    assert!(blocks.iter().all(|block| holds(&store, block)));
    assert_eq!(
        mark(&store, &blocks[..1], claim(1, 2)),
        [Outcome::Held(vec![claim(1, 2)])]
    );

    disk.set_time(DAY * 17);
    assert_eq!(store.empty_trash(DAY * 7).unwrap(), 4000);
    assert!(holds(&store, &blocks[0]) && !holds(&store, &blocks[1]));
    assert_eq!(
        put(&store, &blocks[1]),
        Outcome::Missing(vec![release(1, 1)])
    );
    let spent = store.spent(None, 10).unwrap();
    assert_eq!(
        spent.iter().map(|row| row.id).collect::<Vec<_>>(),
        [blocks[1].id()]
    );

    mark(&store, &blocks[1..], claim(2, 1));
    assert_eq!(
        store.discard(Keyspace::Blocks, &spent).unwrap(),
        0,
        "its claims have changed"
    );
    assert_eq!(
        store.wanted(Keyspace::Blocks, None, 10).unwrap()[0].id,
        blocks[1].id()
    );
    assert_eq!(
        store
            .wanted(Keyspace::Blocks, Some(blocks[1].id()), 10)
            .unwrap(),
        []
    );
    assert_eq!(
        (store.usage().wanted, store.spent(None, 10).unwrap().len()),
        (1, 0)
    );
}

#[test]
fn records_have_their_own_shelf_and_are_never_trash() {
    let store = simulated(&FakeDisk::new(1));
    let record = Block::record([3; 16], noise(1, 100).into());
    let outcomes = store
        .write(Keyspace::Records, vec![with_body(&record, release(1, 1))])
        .unwrap();
    assert_eq!(outcomes, [Outcome::Held(Vec::new())]);
    store.empty_trash(Duration::ZERO).unwrap();
    assert!(holds(&store, &record) && all_rows(&store).is_empty());
    let count = |address| {
        store
            .fingerprint(Keyspace::Records, Span::of_address(address))
            .unwrap()
            .count
    };
    assert_eq!(
        (count([3; 16]), count([4; 16]), store.usage().records),
        (1, 0, 1)
    );
}

#[test]
fn fingerprints_depend_only_on_the_live_claims_of_present_rows_in_the_span() {
    let mut blocks: Vec<_> = (0..3000).map(|seed| block(seed, 10)).collect();
    blocks.sort_by_key(Block::id);
    let whole = simulated(&FakeDisk::new(1));
    let part = simulated(&FakeDisk::new(2));
    // Half in the table and half in memory.
    put_all(
        &whole,
        &blocks.iter().step_by(2).cloned().collect::<Vec<_>>(),
    );
    whole.checkpoint().unwrap();
    put_all(&whole, &blocks);

    let shares_bucket =
        |at: &usize| blocks[*at].id().as_bytes()[..2] == blocks[at - 1].id().as_bytes()[..2];
    let edges: Vec<usize> = (1..blocks.len()).filter(shares_bucket).collect();
    let inside = &blocks[edges[0]..edges[edges.len() - 1]];
    put_all(&part, inside);
    let span = Span {
        first: inside[0].id(),
        last: inside[inside.len() - 1].id(),
    };
    let print = |store: &Store, span| store.fingerprint(Keyspace::Blocks, span).unwrap();
    let expected = print(&part, Span::ALL);
    assert_eq!(
        (expected.count, expected.bytes),
        (inside.len() as u64, 10 * inside.len() as u64)
    );
    assert_eq!(print(&whole, span), expected);
    assert_eq!(
        whole.rows(Keyspace::Blocks, span, 700).unwrap(),
        all_rows(&part)[..700]
    );
    assert_eq!(
        print(
            &whole,
            Span {
                first: span.last,
                last: span.first
            }
        ),
        Fingerprint::default()
    );

    mark(&whole, &inside[..1], release(2, 1));
    assert_eq!(print(&whole, span), expected);
    mark(&whole, &inside[..1], claim(1, 2));
    assert_ne!(print(&whole, span).digest, expected.digest);
    mark(&whole, &inside[..1], release(1, 2));
    assert_eq!(print(&whole, span).count, expected.count - 1);
}

#[test]
fn a_scrub_resumes_after_a_restart_and_finds_silent_rot() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    let blocks: Vec<_> = (0..10).map(|seed| block(seed, 100_000)).collect();
    put_all(&store, &blocks);
    let first = store.scrub(550_000).unwrap();
    drop(store);

    let store = simulated(&disk);
    assert!(store.scrub_is_due(DAY) && !first.finished);
    disk.set_time(DAY);
    let second = store.scrub(550_000).unwrap();
    assert!(second.finished && (1_000_000..1_010_000).contains(&(first.bytes + second.bytes)));
    assert!(!store.scrub_is_due(DAY) && store.last_scrub() == SystemTime::UNIX_EPOCH + DAY);

    disk.rot();
    assert_eq!(scrub_fully(&store), 1);
    assert_eq!((store.usage().blocks, store.usage().wanted), (9, 1));
}

#[test]
fn writers_readers_and_upkeep_run_side_by_side() {
    let home = tempfile::tempdir().unwrap();
    let store = Store::open(home.path(), capacity(4 << 20)).unwrap();
    let shared: Vec<_> = (0..30).map(|seed| block(seed, 9000)).collect();
    std::thread::scope(|scope| {
        let work = |device: u8| {
            for (seed, kept) in (0..).zip(&shared) {
                let passing = [block(seed + 1000 * u64::from(device), 30_000)];
                let writes = vec![
                    with_body(kept, claim(device, 1)),
                    with_body(&passing[0], claim(device, 1)),
                ];
                store.write(Keyspace::Blocks, writes).unwrap();
                mark(&store, &passing, release(device, 1));
                assert!(
                    shared[..=seed as usize]
                        .iter()
                        .all(|block| holds(&store, block))
                );
            }
        };
        let writers: Vec<_> = (1..4)
            .map(|device| scope.spawn(move || work(device)))
            .collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            store.empty_trash(Duration::ZERO).unwrap();
            store.compact().unwrap();
            assert_eq!(store.scrub(100_000).unwrap().damaged, 0);
        }
    });
    let claims = |block: &Block| {
        store
            .row(Keyspace::Blocks, block.id())
            .unwrap()
            .unwrap()
            .claims
    };
    assert!(
        shared
            .iter()
            .all(|block| claims(block) == [claim(1, 1), claim(2, 1), claim(3, 1)])
    );
}

#[test]
fn a_device_is_shown_just_the_bodies_on_which_it_has_a_live_claim() {
    let store = Store::simulated(FakeDisk::new(1), Options::default()).unwrap();
    // One crowded bucket, so that few prefixes are searched for and many are read through.
    let in_bucket = |it: &Block| it.id().as_bytes()[0] == 7 && it.id().as_bytes()[1] < 16;
    let crowd = (0u32..)
        .map(|n| Block::new(n.to_le_bytes().to_vec().into()))
        .filter(in_bucket);
    let mut blocks: Vec<Block> = crowd
        .take(40)
        .chain((0..40).map(|seed| block(seed, 50)))
        .collect();
    blocks.sort_by_key(Block::id);
    let mut expected = Vec::new();
    for (number, block) in (1..).zip(&blocks) {
        let writes = match number % 4 {
            0 => vec![],
            1 => vec![with_body(block, claim(2, number))],
            2 => vec![
                with_body(block, claim(1, number)),
                with_body(block, claim(2, 1)),
                without_body(block, release(1, number)),
            ],
            _ => vec![with_body(block, claim(1, number))],
        };
        store.write(Keyspace::Blocks, writes).unwrap();
        expected.push((number % 4 == 3).then(|| (block.id(), number)));
    }
    let ask = |blocks: &[Block]| {
        let prefixes: Vec<_> = blocks.iter().map(|it| it.id().prefix()).collect();
        store.claimed(&[1; 32], &[1; 32], &prefixes).unwrap()
    };
    assert_eq!(ask(&blocks), expected);
    assert_eq!(blocks.chunks(1).flat_map(ask).collect::<Vec<_>>(), expected);
    assert_eq!(
        ask(&[blocks[2].clone(), blocks[2].clone()]),
        [expected[2], None]
    );
}

#[test]
fn what_is_remembered_of_a_span_follows_every_change_in_it() {
    let store = simulated(&FakeDisk::new(1));
    let block = block(1, 10);
    let (first, last) = (block.id(), block.id());
    let look = || {
        let span = Span { first, last };
        let print = store.fingerprint(Keyspace::Blocks, span).unwrap();
        (store.first_id(Keyspace::Blocks, span).unwrap(), print)
    };
    // A neighbour in the same bucket, which keeps that from being skipped as empty.
    let is_near = |it: &Block| it.id().as_bytes()[..2] == first.as_bytes()[..2];
    put(
        &store,
        &(2..)
            .map(|seed| self::block(seed, 10))
            .find(is_near)
            .unwrap(),
    );
    let empty = look();
    assert_eq!((empty.0, empty.1.count), (None, 0));

    put(&store, &block);
    let held = look();
    assert_eq!((held.0, held.1.count), (Some(first), 1));
    mark(&store, std::slice::from_ref(&block), claim(9, 1));
    assert_ne!(look(), held);
    let row = store.row(Keyspace::Blocks, first).unwrap().unwrap();
    store.discard(Keyspace::Blocks, &[row]).unwrap();
    assert_eq!(look(), empty);
}
