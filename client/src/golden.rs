//! Holds what format 2 added to `golden.txt`. Stored data depends on every line that is there.

use data_encoding::HEXLOWER;
use dhtfs_certs::SecretKey;
use dhtfs_rpc::{Grant, Record, codec};
use dhtfs_storage::BlockId;

use crate::catalog::entry::MAY_PROPOSE;
use crate::catalog::entry::tests::{owner, upload};
use crate::catalog::{Decision, DeviceId, Entry, Pin, PinnedTree};
use crate::content::extent::Extent;
use crate::content::memory::vector_stream;
use crate::content::pack::{Location, Member, MemberRef, PackBuilder};
use crate::content::page::Record as _;
use crate::owner::Owner;

#[track_caller]
fn assert_golden(values: Vec<(String, Vec<u8>)>) {
    let line = |(name, bytes): (String, Vec<u8>)| format!("{name} {}", HEXLOWER.encode(&bytes));
    let is_new = |line: &String| !include_str!("../golden.txt").lines().any(|it| it == line);
    let changed: Vec<String> = values.into_iter().map(line).filter(is_new).collect();
    assert!(
        changed.is_empty(),
        "not in golden.txt:\n{}",
        changed.join("\n")
    );
}

/// The owner of the tests in a locked home, and that home's device.
fn locked() -> (Owner, SecretKey) {
    let device = SecretKey::from_seed([2; 32]).unwrap();
    let grant = Grant::new(owner().key().unwrap(), device.public(), MAY_PROPOSE);
    (owner().with_grant(Some(grant)), device)
}

#[test]
fn a_pack_and_its_extents_are_written_as_their_golden_bytes() {
    let convergence = owner().convergence();
    let mut builder = PackBuilder::default();
    let members = [129, 200].map(|length| {
        let member = Member::of_each(&convergence, vec![vector_stream(length)])
            .next()
            .unwrap();
        (member.identity, builder.push(member).unwrap())
    });
    let pack = builder.finish(&convergence).unwrap();
    let mut values = vec![("pack".to_owned(), pack.bytes().to_vec())];
    for (identity, range) in members {
        let location = Location {
            pack: pack.id(),
            pack_bytes: pack.bytes().len() as u32,
            offset: range.start,
            bytes: range.len() as u32,
        };
        let member = MemberRef { location, identity };
        let plain = member.open(&pack.bytes()[location.range()]).unwrap();
        assert_eq!(plain, vector_stream(identity.length as usize));
        let mut bytes = Vec::new();
        Extent::Packed(member).write(&mut bytes);
        values.push((format!("extent of {} bytes", identity.length), bytes));
    }
    assert_golden(values);
}

/// A record's id covers its padding, sealing and signatures.
#[test]
fn records_are_written_as_their_golden_bytes() {
    let (owner, device) = locked();
    let ids = || [BlockId::MIN, BlockId::MAX].into();
    let rule = |decision: Decision| decision.on(DeviceId(device.public().0));
    let pin = |tree, unpins| {
        Entry::Pin(Box::new(Pin {
            number: 300,
            tree,
            unpins,
            more: Vec::new(),
        }))
    };
    let tree = PinnedTree {
        link: upload("docs", 1, 1).link,
        name: b"docs".to_vec(),
        version: BlockId::MAX,
    };
    let entries = [
        ("version", Entry::Version(upload("docs", 2, 3).into())),
        ("pin", pin(Some(tree), vec![1])),
        ("unpin", pin(None, vec![2, 4])),
        ("granted", rule(Decision::Granted { seconds: 1 << 31 })),
        (
            "accepted",
            rule(Decision::Accepted {
                records: ids(),
                through: 7,
            }),
        ),
        ("stopped", rule(Decision::Stopped { is_suspect: true })),
        ("kept", rule(Decision::Kept(ids()))),
        ("closed", rule(Decision::Closed(ids()))),
        ("last-good", rule(Decision::LastGood { number: 9 })),
    ];
    let mut values = Vec::new();
    for (name, entry) in entries {
        let (body, signer) = match &entry {
            Entry::Version(upload) => (codec::encode(upload), &device),
            Entry::Pin(pin) => (codec::encode(pin), &device),
            Entry::Ruling(ruling) => (codec::encode(ruling), owner.key().unwrap()),
            _ => unreachable!(),
        };
        let block = entry.seal(&owner, signer).unwrap();
        assert_eq!(
            Entry::open(&owner, &Record::verify(&block).unwrap()),
            Ok(entry)
        );
        values.push((format!("{name} body"), body));
        values.push((format!("{name} record"), block.id().as_bytes().to_vec()));
    }
    assert_golden(values);
}

#[test]
fn a_locked_homes_owner_is_written_as_its_golden_bytes() {
    let home = tempfile::tempdir().unwrap();
    locked().0.save(home.path()).unwrap();
    let bytes = std::fs::read(home.path().join("keys/owner")).unwrap();
    assert_golden(vec![("locked owner".to_owned(), bytes)]);
}
