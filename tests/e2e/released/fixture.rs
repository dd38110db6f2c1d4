//! Making, saving and opening a fixture.
//!
//! A fixture holds no key: each secret is derived from a label here, and the files have the label
//! in its place.

use std::fs;
use std::path::{Path, PathBuf};

use dhtfs_certs::{Authority, Credentials, Keyring, Role, SecretKey};
use sha2::{Digest, Sha256};

use crate::support::cluster::*;

const OWNER: &[u8; 32] = b"(throwaway secret of the owner.)";
const MEMBER: &[u8; 32] = b"(throwaway secret of the member)";
const AUTHORITY: &[u8; 32] = b"(throwaway secret of the ring..)";
const CONVERGENCE: &[u8; 32] = b"(throwaway convergence secret..)";
const CATALOG: &[u8; 32] = b"(throwaway key of the catalog..)";
pub const PASSPHRASE: &str = "a throwaway passphrase";

fn secret(label: &[u8; 32]) -> [u8; 32] {
    Sha256::digest(label).into()
}

/// Each label with its secret. A locked home has the last two in place of the owner's.
fn secrets() -> [([u8; 32], [u8; 32]); 5] {
    let owner = SecretKey::from_seed(secret(OWNER)).unwrap();
    [
        (*OWNER, secret(OWNER)),
        (*MEMBER, secret(MEMBER)),
        (*AUTHORITY, secret(AUTHORITY)),
        (*CONVERGENCE, owner.derive("dhtfs-owner-convergence-v1")),
        (*CATALOG, owner.derive("dhtfs-owner-catalog-v1")),
    ]
}

/// Bytes that do not compress, and depend on no crate's generator.
pub fn stream(seed: &str, length: usize) -> Vec<u8> {
    let blocks = (0..).flat_map(|at| Sha256::digest(format!("{seed} {at}")));
    blocks.take(length).collect()
}

pub fn with_passphrase(home: &Home, args: &[&str]) {
    let mut command = home.command(args);
    command.env("DHTFS_PASSPHRASE", PASSPHRASE);
    Running::start(command, None).finish().success();
}

pub fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures")
        .join(name)
}

/// Where to make a fixture: at `DHTFS_NEW_FIXTURE` with `suffix`, or else in `scratch`.
pub fn new_fixture(scratch: &Home, suffix: &str) -> PathBuf {
    let fixture = std::env::var("DHTFS_NEW_FIXTURE").map_or(scratch.scratch("fixture"), |it| {
        std::path::absolute(it + suffix).unwrap()
    });
    assert!(!fixture.exists(), "{fixture:?} exists already");
    fixture
}

/// The founder of a ring of one, with the throwaway keys, and with `config` after its settings.
pub fn found_ring(config: &str) -> Home {
    let home = Home::new();
    let key = |label| SecretKey::from_seed(secret(label)).unwrap();
    let (authority, keys) = (Authority::new(key(AUTHORITY)), home.path().join("keys"));
    let applicant = Credentials::applicant(&key(MEMBER)).unwrap();
    let admission = authority.admit(&applicant, Role::Admin, 3).unwrap();
    let credentials = Credentials::new(key(MEMBER), authority.key().public(), admission);
    let keyring = Keyring::new(keys.clone());
    keyring.keep(&authority, 3).unwrap();
    keyring.save(&credentials.unwrap()).unwrap();
    dhtfs_rpc::save_state(&keys.join("owner"), &secret(OWNER)).unwrap();
    // A small capacity keeps sled's file small.
    let config = format!("capacity = \"32MiB\"\nname = \"fixture\"\n{config}");
    home.write(home.path().join("config.toml"), config.as_bytes());
    home
}

pub fn save(home: &Home, fixture: &Path) {
    // A copied home goes on as a new device anyway, and the rest is of no lasting use.
    for unwanted in ["keys/device", "keys/locked-device", "cache", "locks"] {
        let path = home.path().join(unwanted);
        if path.exists() {
            fs::remove_dir_all(path).unwrap();
        }
    }
    fs::remove_file(home.path().join("store/reserve")).unwrap();
    let hidden = secrets().map(|(label, secret)| (secret, label));
    copy(&home.path(), &fixture.join("home"), &hidden);
}

pub fn open(fixture: &Path) -> Home {
    let home = Home::new();
    copy(&fixture.join("home"), &home.path(), &secrets());
    home
}

/// Copies a home, replacing the first bytes of each of `swaps` with the second.
fn copy(from: &Path, to: &Path, swaps: &[([u8; 32], [u8; 32])]) {
    for path in files_under(from) {
        let mut bytes = fs::read(&path).unwrap();
        for &(old, new) in swaps {
            while let Some(at) = bytes.windows(32).position(|window| window == old) {
                bytes[at..at + 32].copy_from_slice(&new);
            }
        }
        let target = to.join(path.strip_prefix(from).unwrap());
        if target.extension().is_none_or(|it| it != "lock") {
            fs::create_dir_all(target.parent().unwrap()).unwrap();
            fs::write(target, bytes).unwrap();
        }
    }
}
