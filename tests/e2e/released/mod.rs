//! Homes that released versions wrote, from `tests/fixtures/`. Every later version must read them.
//!
//! A fixture is never made again. To add one for a new format, run the tests that "would make a
//! fixture" with `DHTFS_NEW_FIXTURE` set to its directory.

mod fixture;
mod locked;
mod second_reader;
mod vectors;

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use sha2::{Digest, Sha256};

use self::fixture::*;
use crate::support::cluster::*;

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

/// Has today's binary write a fixture into `fixture`.
fn make(fixture: &Path) {
    let home = found_ring("");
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
    save(&home, fixture);
}

#[track_caller]
fn assert_restores(home: &Home, source: &str, version: u64) {
    let scratch = Home::new();
    let restored = scratch.scratch("tree");
    home.ok(&["download", source, restored.to_str().unwrap()]);
    assert_is_version(&restored, version);
}

#[track_caller]
fn assert_is_version(restored: &Path, version: u64) {
    let scratch = Home::new();
    write_tree(&scratch, "tree", version);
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
    assert!(describe(restored) == describe(&scratch.scratch("tree")));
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
    assert_is_read(&released("format-1"));
}

#[test]
fn a_home_in_format_2_opens_whole() {
    assert_is_read(&released("format-2"));
}

#[test]
fn a_home_in_todays_format_would_make_a_fixture() {
    let scratch = Home::new();
    let fixture = new_fixture(&scratch, "");
    make(&fixture);
    assert_is_read(&fixture);
}
