//! Checks of this crate's decoders on arbitrary bytes, for property tests and for `tests/fuzz/`.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

use std::time::Duration;

use crate::{
    Block, Claim, FakeDisk, Keyspace, Options, ReleaseSignature, Span, Store, Write,
    checkpoint::Checkpoint,
    disk::{Disk, Mode},
    journal::{Entry, HEADER, PREFIX_BYTES, SegmentName, seal},
};

/// A decoder's name, a check that says whether it accepted its input, and inputs that it accepts.
pub type Target = (&'static str, fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);

/// Every check.
pub const TARGETS: &[Target] = &[
    ("journal", journal, journals),
    ("checkpoint", checkpoint, checkpoints),
];

const CHECKPOINT: &str = "checkpoint";

/// Opens a store whose one segment is the input, with the check of each head made good.
fn journal(input: &[u8]) -> bool {
    let name = SegmentName::list(&sample_disk(0).mount()).unwrap()[0];
    let mut segment = input.to_vec();
    for offset in HEADER.len()..segment.len() {
        let rest = &mut segment[offset..];
        if rest.starts_with(&name.salt[..4])
            && let Some(len) = Entry::stated_len(rest).filter(|&len| len >= PREFIX_BYTES)
            && let Some(head) = rest.get_mut(..len)
        {
            seal(head, &name, offset as u32);
        }
    }
    let disk = FakeDisk::new(2);
    replace(&disk, &name.path(), &segment);
    exercise(disk)
}

fn journals() -> Vec<Vec<u8>> {
    let segment = |steps| {
        let disk = sample_disk(steps);
        read(&disk, &SegmentName::list(&disk.mount()).unwrap()[0].path())
    };
    (0..3).map(segment).collect()
}

/// Opens a sound store whose checkpoint is the input, under a good checksum.
fn checkpoint(input: &[u8]) -> bool {
    let disk = sample_disk(1);
    let checksum = crc32fast::hash(input).to_le_bytes();
    replace(&disk, CHECKPOINT, &[input, &checksum].concat());
    let Ok(Some(read)) = Checkpoint::load(&disk.mount()) else {
        return false;
    };
    let encoded = Checkpoint::encode(
        read.position,
        &read.marks,
        &read.segments,
        &read.accounts,
        &read.buckets,
    );
    replace(&disk, CHECKPOINT, &encoded);
    assert_eq!(Checkpoint::load(&disk.mount()).unwrap(), Some(read));
    true
}

fn checkpoints() -> Vec<Vec<u8>> {
    let file = read(&sample_disk(1), CHECKPOINT);
    vec![file[..file.len() - 4].to_vec()]
}

/// Has a store that opens read and tidy all that it holds. Says whether that was anything.
fn exercise(disk: FakeDisk) -> bool {
    let Ok(store) = Store::simulated(disk, Options::default()) else {
        return false;
    };
    let mut has_rows = false;
    for keyspace in Keyspace::ALL {
        for row in store.rows(keyspace, Span::ALL, usize::MAX).unwrap() {
            let is_good = store.verify(keyspace, row.id).unwrap();
            let body = store.read(keyspace, row.id).unwrap();
            assert_eq!(
                body.map(|it| Block::verify(keyspace, row.id, it).is_ok()),
                is_good.then_some(true)
            );
            has_rows = true;
        }
    }
    store.scrub(u64::MAX).unwrap();
    store.empty_trash(Duration::ZERO).unwrap();
    store.compact().unwrap();
    // The input may hold a release of any block that is known beforehand.
    let mut blocks = (1..).map(|len| Block::new(vec![9; len].into()));
    let is_new = |block: &Block| store.row(Keyspace::Blocks, block.id()).unwrap().is_none();
    let block = blocks.find(is_new).unwrap();
    store
        .write(Keyspace::Blocks, vec![write(&block, None)])
        .unwrap();
    store.checkpoint().unwrap();
    assert!(store.verify(Keyspace::Blocks, block.id()).unwrap());
    has_rows
}

/// A disk with two blocks; after one step also a record and a release; after two, a discard.
fn sample_disk(steps: u8) -> FakeDisk {
    let disk = FakeDisk::new(1);
    let store = Store::simulated(disk.clone(), Options::default()).unwrap();
    let blocks = [0, 20].map(|len| Block::new(vec![1; len].into()));
    let writes = blocks.iter().map(|block| write(block, None)).collect();
    store.write(Keyspace::Blocks, writes).unwrap();
    if steps > 0 {
        let record = Block::record([3; 16], vec![2; 10].into());
        store
            .write(Keyspace::Records, vec![write(&record, None)])
            .unwrap();
        let release = write(&blocks[1], Some(ReleaseSignature([4; 64])));
        store.write(Keyspace::Blocks, vec![release]).unwrap();
    }
    if steps > 1 {
        let rows = store.rows(Keyspace::Blocks, Span::ALL, 1).unwrap();
        store.discard(Keyspace::Blocks, &rows).unwrap();
    }
    disk
}

fn write(block: &Block, release: Option<ReleaseSignature>) -> Write {
    Write {
        id: block.id(),
        body: Some(block.clone()),
        claims: vec![Claim {
            owner: [5; 32],
            device: [6; 32],
            number: 1,
            release,
        }],
    }
}

fn read(disk: &FakeDisk, name: &str) -> Vec<u8> {
    let disk = disk.mount();
    let mut bytes = vec![0; disk.stat(name).unwrap().len as usize];
    let file = disk.open(name, Mode::Read).unwrap();
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

fn replace(disk: &FakeDisk, name: &str, bytes: &[u8]) {
    let disk = disk.mount();
    let file = disk.open(name, Mode::Create).unwrap();
    file.truncate(0).unwrap();
    file.write_at(0, &[bytes]).unwrap();
}

#[cfg(test)]
#[path = "../../tests/fuzz/mangling.rs"]
mod tests;
