//! Homes that released versions wrote, from `tests/fixtures/`. Every later version must read them.
//!
//! A fixture is never made again. To add one for a new format, run this module's last test with
//! `DHTFS_NEW_FIXTURE` set to its directory. A fixture holds no key: each secret is derived from
//! a label here, and the files have the label in its place.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use dhtfs_certs::{Authority, Credentials, Keyring, Role, SecretKey};
use sha2::{Digest, Sha256};

use crate::support::cluster::*;

const OWNER: &[u8; 32] = b"(throwaway secret of the owner.)";
const MEMBER: &[u8; 32] = b"(throwaway secret of the member)";
const AUTHORITY: &[u8; 32] = b"(throwaway secret of the ring..)";
const PASSPHRASE: &str = "a throwaway passphrase";

fn secret(label: &[u8; 32]) -> [u8; 32] {
    Sha256::digest(label).into()
}

/// Bytes that do not compress, and depend on no crate's generator.
fn stream(seed: &str, length: usize) -> Vec<u8> {
    let blocks = (0..).flat_map(|at| Sha256::digest(format!("{seed} {at}")));
    blocks.take(length).collect()
}

/// Writes `version` 1 or 2 of the tree, with each way in which content is stored.
fn write_tree(home: &Home, top: &str, version: u64) {
    let at = |name: &str| home.scratch(top).join(name);
    home.write(at("empty"), b"");
    home.write(at("note"), format!("version {version}\n").as_bytes());
    home.write(at("sub/noise"), &stream("noise", 6000));
    home.write(
        at("sub/text"),
        "a line of text\n".repeat(400_000).as_bytes(),
    );
    home.write(at("sub").join(OsStr::from_bytes(b"\xff\n")), b"odd name");
    for number in 0..600 {
        home.write(at(&format!("many/{number:0>100}")), b"");
    }
    let sparse = File::create(at("sparse")).unwrap();
    sparse.write_all_at(b"middle", 1 << 20).unwrap();
    sparse.set_len(2 << 20).unwrap();
    fs::hard_link(at("sub/noise"), at("twin")).unwrap();
    symlink("sub/text", at("link")).unwrap();
    if version == 2 {
        home.write(at("added"), &stream("added", 5000));
    }
    for path in files_under(&at("")) {
        let time = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
        File::open(&path).unwrap().set_modified(time).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o640)).unwrap();
    }
}

fn with_passphrase(home: &Home, args: &[&str]) {
    let mut command = home.command(args);
    command.env("DHTFS_PASSPHRASE", PASSPHRASE);
    Running::start(command, None).finish().success();
}

/// Has today's binary write a fixture into `fixture`.
fn make(fixture: &Path) {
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
    home.write(home.path().join("config.toml"), b"capacity = \"32MiB\"\n");

    let upload = |path, name| home.ok(&["upload", path, "--name", name, "--host", "fixture"]);
    write_tree(&home, "one", 1);
    write_tree(&home, "two", 2);
    home.write("three", &stream("removed", 5000));
    let links = [
        upload("one", "tree"),
        upload("two", "tree"),
        upload("three", "tree"),
        home.ok(&["publish", "news", "tree@2/sub"]),
    ];
    home.ok(&["rm", "tree@3"]);
    home.ok(&["prune"]);

    let kit = fixture.join("kit.txt");
    fs::create_dir_all(fixture).unwrap();
    with_passphrase(&home, &["key", "export", kit.to_str().unwrap()]);
    fs::write(fixture.join("links.txt"), links.join("\n") + "\n").unwrap();
    // A copied home goes on as a new device anyway, and the rest is of no lasting use.
    for unwanted in ["keys/device", "cache", "locks"] {
        fs::remove_dir_all(home.path().join(unwanted)).unwrap();
    }
    let hide = |label: &[u8; 32]| (secret(label), *label);
    copy(&home.path(), &fixture.join("home"), hide);
}

/// Copies a home, replacing the first bytes of each pair that `swap` gives with the second.
fn copy(from: &Path, to: &Path, swap: impl Fn(&[u8; 32]) -> ([u8; 32], [u8; 32])) {
    for path in files_under(from) {
        let mut bytes = fs::read(&path).unwrap();
        for (old, new) in [OWNER, MEMBER, AUTHORITY].map(&swap) {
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

fn open(fixture: &Path) -> Home {
    let home = Home::new();
    copy(&fixture.join("home"), &home.path(), |label| {
        (*label, secret(label))
    });
    home
}

#[track_caller]
fn assert_restores(home: &Home, source: &str, version: u64) {
    let (expected, restored) = (Home::new(), Home::new());
    write_tree(&expected, "tree", version);
    let (expected, restored) = (expected.scratch("tree"), restored.scratch("tree"));
    home.ok(&["download", source, restored.to_str().unwrap()]);
    let describe = |top: &Path| {
        let file = |path: std::path::PathBuf| {
            let stat = fs::metadata(&path).unwrap();
            let digest = Sha256::digest(fs::read(&path).unwrap());
            let links = std::os::unix::fs::MetadataExt::nlink(&stat);
            let inside = path.strip_prefix(top).unwrap().to_owned();
            (
                inside,
                digest,
                stat.permissions(),
                stat.modified().ok(),
                links,
            )
        };
        files_under(top).into_iter().map(file).collect::<Vec<_>>()
    };
    assert!(describe(&restored) == describe(&expected), "{source}");
    assert_eq!(fs::read_link(restored.join("link")).unwrap(), *"sub/text");
}

#[track_caller]
fn assert_is_whole(home: &Home, fixture: &Path) {
    let links = fs::read_to_string(fixture.join("links.txt")).unwrap();
    let links: Vec<_> = links.lines().collect();
    let versions = home.json(&["versions"])["versions"].clone();
    let listed = versions.as_array().unwrap().iter();
    let listed: Vec<_> = listed.map(|it| it["link"].as_str().unwrap()).collect();
    assert_eq!(listed, links[..2]);
    assert_restores(home, links[0], 1);
    assert_restores(home, "tree", 2);
    let published = home.run(&["cat", &format!("{}/noise", links[3])]);
    assert!(published.success().stdout == stream("noise", 6000));
    home.run(&["cat", "tree@3"]).fails(4, "no version");
    assert_eq!(home.json(&["check", "--read-data"])["ok"], true);
}

fn assert_is_read(fixture: &Path) {
    let home = open(fixture);
    assert_is_whole(&home, fixture);
    // Its claims and releases count, and new uploads share its blocks.
    assert_eq!(home.json(&["prune"])["blocks"], 0);
    home.write("moved/noise", &stream("noise", 6000));
    let uploaded = home.json(&["upload", "moved", "--name", "tree"]);
    assert!(uploaded["uploads"][0]["sent_bytes"].as_u64().unwrap() < 1000);
    home.ok(&["rm", "tree@4"]);
    home.ok(&["prune"]);
    assert_is_whole(&home, fixture);

    // The journal and the recovery kit are enough.
    let (rebuilt, bare) = (open(fixture), Home::new());
    fs::remove_dir_all(rebuilt.path().join("store/index")).unwrap();
    fs::remove_file(rebuilt.path().join("store/checkpoint")).unwrap();
    let node = Node::start(rebuilt, &[]);
    bare.ok(&["join", &node.home.ok(&["invite", "--client"])]);
    let kit = fixture.join("kit.txt");
    with_passphrase(&bare, &["key", "import", kit.to_str().unwrap()]);
    assert_is_whole(&bare, fixture);
}

#[test]
fn a_home_in_format_1_opens_whole() {
    assert_is_read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"));
}

#[test]
fn a_home_in_todays_format_would_make_a_fixture() {
    let scratch = Home::new();
    let kept = std::env::var_os("DHTFS_NEW_FIXTURE");
    let fixture = kept.map_or(scratch.scratch("fixture"), |it| {
        std::path::absolute(it).unwrap()
    });
    assert!(!fixture.exists(), "{fixture:?} exists already");
    make(&fixture);
    assert_is_read(&fixture);
}
