//! Checks of this crate's decoders on arbitrary bytes, for property tests and for `tests/fuzz/`.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

use std::sync::LazyLock;

use bytes::BytesMut;
use data_encoding::BASE32_NOPAD;
use dhtfs_certs::{Authority, Credentials, Role, pasted};
use dhtfs_chord::Member;
use dhtfs_rpc::{Record, codec};
use dhtfs_storage::{Block, BlockId};
use sha2::{Digest, Sha256};

use crate::catalog::entry::{self, Closure};
use crate::catalog::{Entry, Index, RootMetadata, Upload};
use crate::catalog::{Pin, PinnedTree};
use crate::content::{Link, LinkKind, seal};
use crate::owner::Owner;
use crate::pointer::Pointer;
use crate::tree::Metadata;
use crate::tree::fuzzing::{manifest, manifests};
use crate::{AnyLink, DeviceId, Error, kit, kit::RecoveryKit, siv};

/// A decoder's name, a check that says whether it accepted its input, and inputs that it accepts.
pub type Target = (&'static str, fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);

/// Every check.
pub const TARGETS: &[Target] = &[
    ("block", block, blocks),
    ("manifest", manifest, manifests),
    ("link", link, links),
    ("catalog", catalog, catalogs),
    ("kit", recovery_kit, recovery_kits),
];

const KEY: [u8; 32] = [1; 32];
const LINK: Link = Link {
    kind: LinkKind::Directory,
    root: BlockId::MAX,
    key: KEY,
};
static OWNER: LazyLock<Owner> = LazyLock::new(|| Owner::new(KEY).unwrap());

/// Reads the input as what a block decrypts to: a payload, padding and a trailer.
fn block(input: &[u8]) -> bool {
    const LIMIT: usize = 16 << 10;
    let mut sealed: Vec<u8> = input.to_vec();
    siv::seal(&KEY, &[], &mut sealed).unwrap();
    let plain = seal::decrypt(&KEY, BytesMut::from(&sealed[..]), LIMIT);
    plain.inspect(|plain| assert!(plain.len() <= LIMIT)).is_ok()
}

fn blocks() -> Vec<Vec<u8>> {
    let opened = |compress| {
        let mut sealed = seal::encrypt(&KEY, b"sound and ".repeat(20), compress).unwrap();
        siv::open(&KEY, &[], &mut sealed).unwrap().to_vec()
    };
    vec![opened(false), opened(true)]
}

/// Reads the input as pasted text, as the bytes under a good checksum, and as what a published
/// link points to.
fn link(input: &[u8]) -> bool {
    let sum = Sha256::new_with_prefix("dhtfs-link")
        .chain_update(input)
        .finalize();
    let spelt = format!(
        "dhtfs:{}",
        BASE32_NOPAD.encode(&[input, &sum[..4]].concat())
    );
    let read = |text: &[u8]| Some(AnyLink::split(text).ok()??.0);
    let links = [input, spelt.as_bytes()].map(read);
    for link in links.into_iter().flatten() {
        let text = match link {
            AnyLink::Fixed(link) => link.to_string(),
            AnyLink::Published(link) => link.to_string(),
        };
        assert_eq!(read(text.as_bytes()), Some(link));
    }
    let decode = |bytes: &[u8]| Pointer::decode(BlockId::MIN, bytes).ok();
    let pointer = decode(input).inspect(|it| assert_eq!(decode(&it.encode()), Some(*it)));
    links != [None; 2] || pointer.is_some()
}

fn links() -> Vec<Vec<u8>> {
    let body = |kind| [&[1, kind][..], &[2; 64]].concat();
    let number = 1;
    let target = Some(LINK);
    let text = format!("<{LINK}>/a/b");
    let pointer = Pointer { number, target };
    vec![text.into(), body(0), body(1), body(2), pointer.encode()]
}

/// Reads the input as a record, and as a series of entries that the owner has sealed and signed:
/// each a kind, a length of one byte, and a body.
fn catalog(mut input: &[u8]) -> bool {
    let whole = Block::record(OWNER.address(), input.to_vec().into());
    let mut index = Index::default();
    let mut is_read = Record::verify(&whole).is_some();
    for _ in 0..4 {
        let Some(&[kind, length]) = input.split_off(..2) else {
            break;
        };
        let Some(body) = input.split_off(..length.into()) else {
            break;
        };
        let block = entry::seal(&OWNER, OWNER.key().unwrap(), !0, kind, body).unwrap();
        let record = Record::parse(block.bytes()).unwrap();
        is_read |= Entry::open(&OWNER, &record).is_ok();
        index.absorb(&OWNER, block.id(), &record);
    }
    for version in index.versions() {
        assert!(index.last_counter(version.name().as_encoded_bytes()) >= version.counter());
        version.time();
    }
    for (_, history) in index.devices() {
        assert!(history.finished_through(false) <= history.last());
        assert!(
            history
                .pins
                .standing(u64::MAX)
                .all(|(number, _)| history.is_finished(number))
        );
    }
    is_read
}

fn catalogs() -> Vec<Vec<u8>> {
    let item = |kind, body: Vec<u8>| [vec![kind, body.len() as u8], body].concat();
    let upload = Upload {
        number: 1,
        name: b"name".to_vec(),
        counter: 1,
        link: LINK,
        root_metadata: RootMetadata::Inline(Metadata::default()),
        bytes: 5,
        files: 1,
        skipped: 0,
        seconds: 1 << 30,
        nanos: 7,
        host: b"host".to_vec(),
        path: b"/path".to_vec(),
        knows_format_2: false,
    };
    let device = DeviceId(OWNER.public().0);
    let closure = Closure {
        device,
        last: 9,
        gaps: vec![3],
    };
    let pin = Pin {
        number: 2,
        tree: Some(PinnedTree {
            link: LINK,
            name: b"name".to_vec(),
            version: BlockId::MIN,
        }),
        unpins: vec![1],
        more: Vec::new(),
    };
    let version = item(1, codec::encode(&upload));
    let others = [
        item(2, codec::encode(&[2u64, 4][..])),
        item(3, codec::encode(&[BlockId::MIN][..])),
        item(6, codec::encode(&pin)),
        [
            item(4, codec::encode(&device)),
            item(5, codec::encode(&closure)),
        ]
        .concat(),
    ];
    let record = Entry::Retired(device)
        .seal(&OWNER, OWNER.key().unwrap())
        .unwrap();
    let series = others.map(|other| [version.clone(), other].concat());
    series
        .into_iter()
        .chain([record.bytes().to_vec()])
        .collect()
}

/// Reads the input as the bytes under a good checksum, and as those under a good seal.
fn recovery_kit(input: &[u8]) -> bool {
    // Stretching the passphrase at a cost that the input names would take seconds.
    let unasked = || Err(Error::EmptyPassphrase);
    let header = RecoveryKit::open(&pasted::encode(kit::PREFIX, input), unasked);
    let text = RecoveryKit::seal_cheaply(input.to_vec(), b"right").unwrap();
    let opened = RecoveryKit::open(&text, || Ok::<_, Error>(b"right".to_vec()));
    if let Ok(kit) = &opened {
        assert!(codec::decode::<RecoveryKit>(&codec::encode(kit)).unwrap() == *kit);
    }
    matches!(header, Err(Error::EmptyPassphrase))
        || opened.is_ok_and(|kit| kit.credentials().is_ok())
}

fn recovery_kits() -> Vec<Vec<u8>> {
    let key = OWNER.key().unwrap().clone();
    let ring = OWNER.public();
    let applicant = Credentials::applicant(&key).unwrap();
    let admission = Authority::new(key.clone()).admit(&applicant, Role::Client, 3);
    let credentials = Credentials::new(key, ring, admission.unwrap()).unwrap();
    let plain = codec::encode(&(KEY, credentials.to_bytes(), Some(KEY), Vec::<Member>::new()));
    let header = [&[1, 8, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0][..], &[2; 40]].concat();
    vec![plain, header]
}

#[cfg(test)]
#[path = "../../tests/fuzz/mangling.rs"]
mod tests;
