//! Blocks, claims and stores for the tests to work with.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use dhtfs_storage::{
    Block, Claim, FakeDisk, Keyspace, Options, Outcome, ReleaseSignature, Row, Span, Store, Write,
};
use proptest::test_runner::{Config, RngSeed};

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Bytes that differ with the seed, and are quick to make without optimisation.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut unit = [0; 251];
    fastrand::Rng::with_seed(seed).fill(&mut unit);
    let mut bytes = unit.repeat(len / unit.len() + 1);
    bytes.truncate(len);
    bytes
}

pub fn block(seed: u64, len: usize) -> Block {
    Block::new(noise(seed, len).into())
}

pub fn claim(device: u8, number: u64) -> Claim {
    Claim {
        owner: [1; 32],
        device: [device; 32],
        number,
        release: None,
    }
}

pub fn release(device: u8, number: u64) -> Claim {
    Claim {
        release: Some(ReleaseSignature([number as u8; 64])),
        ..claim(device, number)
    }
}

pub fn with_body(block: &Block, claim: Claim) -> Write {
    Write {
        id: block.id(),
        body: Some(block.clone()),
        claims: vec![claim],
    }
}

pub fn without_body(block: &Block, claim: Claim) -> Write {
    Write {
        body: None,
        ..with_body(block, claim)
    }
}

/// Stores a block under device 1's first claim.
pub fn put(store: &Store, block: &Block) -> Outcome {
    store
        .write(block.keyspace(), vec![with_body(block, claim(1, 1))])
        .unwrap()
        .remove(0)
}

pub fn put_all(store: &Store, blocks: &[Block]) {
    let writes = blocks
        .iter()
        .map(|block| with_body(block, claim(1, 1)))
        .collect();
    let outcomes = store.write(Keyspace::Blocks, writes).unwrap();
    assert!(
        outcomes
            .iter()
            .all(|outcome| matches!(outcome, Outcome::Held(_))),
        "{outcomes:?}"
    );
}

pub fn mark(store: &Store, blocks: &[Block], claim: Claim) -> Vec<Outcome> {
    store
        .write(
            Keyspace::Blocks,
            blocks
                .iter()
                .map(|block| without_body(block, claim))
                .collect(),
        )
        .unwrap()
}

pub fn holds(store: &Store, block: &Block) -> bool {
    let bytes = store.read(block.keyspace(), block.id()).unwrap();
    bytes
        .inspect(|bytes| assert!(bytes == block.bytes(), "wrong bytes for {block:?}"))
        .is_some()
}

pub fn all_rows(store: &Store) -> Vec<Row> {
    store.rows(Keyspace::Blocks, Span::ALL, usize::MAX).unwrap()
}

pub fn compact_fully(store: &Store) {
    assert!(
        (0..1000).any(|_| store.compact().unwrap() == 0),
        "compaction never ends"
    );
}

/// Scrubs to the end of a pass, and returns how many copies were bad.
pub fn scrub_fully(store: &Store) -> u64 {
    let mut damaged = 0;
    for _ in 0..1000 {
        let step = store.scrub(1 << 20).unwrap();
        damaged += step.damaged;
        if step.finished {
            return damaged;
        }
    }
    panic!("the scrub never ends");
}

/// A store's segments are a sixteenth of its capacity.
pub fn capacity(bytes: u64) -> Options {
    Options {
        capacity: Some(bytes),
    }
}

pub fn simulated(disk: &FakeDisk) -> Store {
    Store::simulated(disk.clone(), Options::default()).unwrap()
}

/// The files under `directory`, in order.
pub fn files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.sort();
    files
}

/// The size of a store, without the reserve that only a nearly full disk gives it.
pub fn size_of_store(directory: &Path) -> u64 {
    let files = files(directory)
        .into_iter()
        .filter(|path| !path.ends_with("reserve"));
    files
        .map(|path| fs::metadata(path).map_or(0, |file| file.len()))
        .sum()
}

/// Copies a store as a kill would leave it if it is open, with its files' times.
pub fn copy_store(from: &Path, to: &Path) {
    for path in files(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(&path, &copy).unwrap();
        let modified = fs::metadata(&path).unwrap().modified().unwrap();
        fs::File::open(&copy)
            .unwrap()
            .set_modified(modified)
            .unwrap();
    }
}
