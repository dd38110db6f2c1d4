//! The catalog when it is large, lost in part, or written to by a later release.

use std::fs;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use dhtfs_certs::SecretKey;
use dhtfs_rpc::{Grant, Record, codec, load_state};
use dhtfs_storage::{Block, Keyspace, Options, Span, Store, Write};

use super::versions::titles;
use crate::support::cluster::*;

/// Writes records from the format's description alone, as another program would.
struct Scribe {
    grant: Grant,
    owner: SecretKey,
    cipher: LessSafeKey,
}

impl Scribe {
    fn of(home: &Home) -> Self {
        let secret = load_state(&home.path().join("keys/owner"))
            .unwrap()
            .unwrap();
        let secret = SecretKey::from_seed(secret).unwrap();
        let owner = SecretKey::from_seed(secret.derive("dhtfs-owner-signing-v1")).unwrap();
        let key = UnboundKey::new(&AES_256_GCM_SIV, &secret.derive("dhtfs-owner-catalog-v1"));
        Self {
            grant: Grant::new(&owner, owner.public(), 1),
            owner,
            cipher: LessSafeKey::new(key.unwrap()),
        }
    }

    fn record(&self, kind: u8, body: &[u8]) -> Block {
        let mut plain = [&[kind][..], &(body.len() as u32).to_le_bytes(), body].concat();
        plain.resize(512, 0);
        let aad = Aad::from([&self.grant.device.0[..], &1u32.to_le_bytes()].concat());
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        self.cipher
            .seal_in_place_append_tag(nonce, aad, &mut plain)
            .unwrap();
        Record {
            grant: self.grant,
            epoch: 0,
            payload: plain.into(),
        }
        .sign(&self.owner)
    }

    fn version(&self, number: u64) -> Block {
        let (link, top, sizes, time) = (
            (0u32, [0u8; 32], [0u8; 32]),
            0u32,
            [1u64, 1, 0],
            (0i64, 0u32),
        );
        self.record(
            1,
            &codec::encode(&(number, "bulk", number, link, top, sizes, time, "host", "")),
        )
    }
}

fn store(home: &Home) -> Store {
    Store::open(home.path().join("store"), Options::default()).unwrap()
}

fn plant(home: &Home, records: impl IntoIterator<Item = Block>) {
    let write = |record: Block| Write {
        id: record.id(),
        body: Some(record),
        claims: Vec::new(),
    };
    store(home)
        .write(Keyspace::Records, records.into_iter().map(write).collect())
        .unwrap();
}

#[test]
fn a_large_catalog_takes_in_new_records_and_gives_back_lost_ones() {
    let home = Home::new();
    home.feed(&["upload", "-"], b"text").success();
    let scribe = Scribe::of(&home);
    plant(&home, (1..=1100).map(|number| scribe.version(number)));
    assert_eq!(titles(&home).len(), 1101);

    plant(&home, [scribe.version(1101)]);
    let store = store(&home);
    let mut lost = store.rows(Keyspace::Records, Span::ALL, 20).unwrap();
    lost.retain(|row| row.id != scribe.version(1101).id());
    assert_eq!(store.discard(Keyspace::Records, &lost).unwrap(), lost.len());
    drop(store);
    assert_eq!(home.json(&["ls"])["names"][0]["version"], 1101);

    fs::remove_dir_all(home.path().join("cache")).unwrap();
    assert_eq!(titles(&home).len(), 1102);
}

#[test]
fn a_record_from_a_later_release_stops_prune_and_nothing_else() {
    let home = Home::new();
    home.feed(&["upload", "-"], b"text").success();
    let record = Scribe::of(&home).record(200, b"");
    plant(&home, [record.clone()]);
    home.ok(&["rm", "stdin"]);
    home.run(&["prune"]).fails(1, &record.id().to_string());
    assert_eq!(home.json(&["status"])["nodes"][0]["blocks"], 1);
}

#[test]
fn a_record_of_a_later_version_is_named_and_left_alone() {
    let home = Home::new();
    home.feed(&["upload", "-", "--name", "old"], b"old")
        .success();
    let current = Scribe::of(&home).version(1);
    let bytes = [&[2], &current.bytes()[1..]].concat();
    let later = Block::record(current.id().address(), bytes.into());
    plant(&home, [later.clone()]);
    assert!(
        home.run(&["ls"])
            .fails(0, "record version 2")
            .text()
            .contains("old")
    );
    home.run(&["prune"]);
    assert!(
        store(&home)
            .read(Keyspace::Records, later.id())
            .unwrap()
            .is_some()
    );
}
