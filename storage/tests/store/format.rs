//! The files against `docs/format-store.md`, by a second writer that knows only that page.

use std::{fs, path::Path};

use dhtfs_storage::{Block, Error, Keyspace, Options, Row, Store};
use sha2::{Digest, Sha256};

use crate::sample::*;

const SALT: [u8; 16] = [0xab; 16];
const NUMBER: u32 = 7;

/// Writes a segment with one body entry, whose version, class and kind are `tags`.
fn write_segment(home: &Path, extension: &str, tags: [u8; 3], block: &Block) {
    let claim = claim(1, 5);
    let offset = 16u32;
    let head_len = 150u16;
    let id = block.id();
    let fields = [
        &head_len.to_le_bytes()[..],
        &tags,
        &[0],
        id.as_bytes(),
        &(block.bytes().len() as u32).to_le_bytes(),
        &0u64.to_le_bytes(),
        &[1],
        &NUMBER.to_le_bytes(),
        &(offset + u32::from(head_len)).to_le_bytes(),
        &crc32fast::hash(block.bytes()).to_le_bytes(),
        &1u16.to_le_bytes(),
        &claim.owner,
        &claim.device,
        &claim.number.to_le_bytes(),
        &[0],
    ]
    .concat();
    let check = Sha256::digest(
        [
            &SALT[..],
            &NUMBER.to_le_bytes(),
            &offset.to_le_bytes(),
            &fields,
        ]
        .concat(),
    );
    let bytes = [
        &b"dhtfs journal 1\n"[..],
        &SALT[..4],
        &check[..8],
        &fields,
        block.bytes(),
    ]
    .concat();
    fs::create_dir_all(home.join("segments")).unwrap();
    fs::write(
        home.join(format!(
            "segments/{NUMBER:010}-{}.{extension}",
            "ab".repeat(16)
        )),
        bytes,
    )
    .unwrap();
}

#[test]
fn a_segment_written_from_the_docs_is_read() {
    let home = tempfile::tempdir().unwrap();
    let block = block(1, 100);
    write_segment(home.path(), "v1", [1, 0, 1], &block);
    fs::write(home.path().join("segments/notes.txt"), "not a segment").unwrap();
    let store = Store::open(home.path(), Options::default()).unwrap();
    compact_fully(&store);
    let row = Row {
        id: block.id(),
        bytes: 100,
        present: true,
        claims: vec![claim(1, 5)],
    };
    assert_eq!(store.row(Keyspace::Blocks, block.id()).unwrap(), Some(row));
    assert!(holds(&store, &block) && home.path().join("segments/notes.txt").exists());
}

fn assert_refused_untouched(home: &Path, words: &str) {
    let contents = || {
        files(home)
            .into_iter()
            .map(|path| (fs::read(&path).unwrap(), path))
            .collect::<Vec<_>>()
    };
    let before = contents();
    let Err(error @ Error::Newer { .. }) = Store::open(home, Options::default()) else {
        panic!("{words} was accepted")
    };
    assert!(error.to_string().contains(words), "{error}");
    assert!(contents() == before, "{words}: the store was changed");
}

#[test]
fn a_newer_journal_is_refused_by_name_and_left_untouched() {
    let cases = [
        ("v2", [1, 0, 1], "journal format 2"),
        ("v1", [3, 0, 1], "entry format 3"),
        ("v1", [1, 1, 1], "storage class 1"),
        ("v1", [1, 0, 9], "entry kind 9"),
    ];
    for (extension, tags, words) in cases {
        let home = tempfile::tempdir().unwrap();
        write_segment(home.path(), extension, tags, &block(1, 100));
        assert_refused_untouched(home.path(), words);
    }
}

#[test]
fn a_newer_checkpoint_is_refused_by_name_and_left_untouched() {
    let home = tempfile::tempdir().unwrap();
    put(
        &Store::open(home.path(), Options::default()).unwrap(),
        &block(1, 100),
    );
    let fields = [&b"dhtfs checkpoint"[..], &2u32.to_le_bytes(), b"whatever"].concat();
    fs::write(
        home.path().join("checkpoint"),
        [&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat(),
    )
    .unwrap();
    assert_refused_untouched(home.path(), "checkpoint format 2");
}
