//! Getting everything back on a machine that has only the recovery kit.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, XattrFlags, lgetxattr, mknodat, setxattr};

use super::versions::titles;
use crate::support::cluster::*;

pub const PASSPHRASE: &str = "grüne Tür";

pub fn key(home: &Home, args: &[&str], passphrase: &str) -> Ran {
    let mut command = home.command(&[&["key"], args].concat());
    command.env("DHTFS_PASSPHRASE", passphrase);
    Running::start(command, None).finish()
}

pub fn export(home: &Home) -> String {
    key(home, &["export", "kit"], PASSPHRASE).success();
    home.scratch("kit").to_str().unwrap().to_owned()
}

fn awkward_tree(home: &Home) -> PathBuf {
    let top = home.scratch("tree");
    for name in [
        &b"\xfe"[..],
        b"\xff",
        b"new\nline",
        b"back\\slash",
        b"a@1",
        b"locked/file",
    ] {
        home.write(top.join(OsStr::from_bytes(name)), name);
    }
    home.noise(top.join("deep/".repeat(100)).join("file"), 1, 1 << 20);
    fs::create_dir(top.join("empty")).unwrap();
    fs::hard_link(top.join("a@1"), top.join("hard")).unwrap();
    symlink(".", top.join("loop")).unwrap();
    symlink(OsStr::from_bytes(b"nowhere\xff"), top.join("dangling")).unwrap();
    mknodat(CWD, top.join("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    let sparse = File::create(top.join("sparse")).unwrap();
    sparse.write_at(b"!", 16 << 20).unwrap();
    sparse
        .set_modified(UNIX_EPOCH - Duration::new(1_000_000, 1))
        .unwrap();
    // The top's attribute is too long for a record. Not every file system can hold one.
    let _ = setxattr(&top, "user.note", &noise(2, 2000), XattrFlags::empty());
    fs::set_permissions(top.join("locked/file"), Permissions::from_mode(0o4510)).unwrap();
    fs::set_permissions(&top, Permissions::from_mode(0o750)).unwrap();
    top
}

#[track_caller]
fn assert_same(a: &Path, b: &Path) {
    let facts = |path: &Path| {
        let (stat, mut note) = (fs::symlink_metadata(path).unwrap(), [0; 4096]);
        let note = lgetxattr(path, "user.note", &mut note).map(|length| note[..length].to_vec());
        let entries = stat.is_dir().then(|| fs::read_dir(path).unwrap().count());
        let time = (stat.mtime(), stat.mtime_nsec());
        (
            stat.mode(),
            stat.uid(),
            stat.gid(),
            stat.nlink(),
            time,
            note,
            entries,
            fs::read_link(path).ok(),
        )
    };
    assert_eq!(facts(a), facts(b), "{b:?}");
    let kind = fs::symlink_metadata(a).unwrap().file_type();
    assert!(
        !kind.is_file() || fs::read(a).unwrap() == fs::read(b).unwrap(),
        "{b:?}"
    );
    if kind.is_dir() {
        for entry in fs::read_dir(a).unwrap().map(Result::unwrap) {
            assert_same(&entry.path(), &b.join(entry.file_name()));
        }
    }
}

#[test]
fn a_bare_machine_restores_everything_while_the_founder_is_dead() {
    let mut cluster = Cluster::start(1);
    let early_kit = export(&cluster.nodes[0].home);
    let early_kit = fs::read(early_kit).unwrap();
    (0..2).for_each(|_| _ = cluster.add(&[]));
    cluster.wait_settled();
    let founder = &cluster.nodes[0].home;
    let tree = awkward_tree(founder);
    founder.ok(&["upload", "tree"]);
    key(founder, &["export", "kit"], PASSPHRASE).fails(1, "--overwrite");
    key(founder, &["export", "kit", "--overwrite"], PASSPHRASE).success();
    let kit = founder.scratch("kit");
    cluster.nodes[0].kill();

    let bare = Home::new();
    key(&bare, &["import", kit.to_str().unwrap()], PASSPHRASE).success();
    bare.ok(&["restore", "tree"]);
    assert_same(&tree, &bare.scratch("tree"));
    assert!(fs::metadata(bare.scratch("tree/sparse")).unwrap().blocks() < 4096);
    assert_ne!(
        credentials(&bare).id(),
        credentials(&cluster.nodes[0].home).id()
    );
    assert!(!bare.path().join("store").exists());

    // This kit knows only the founder.
    let (late, peer) = (Home::new(), cluster.nodes[1].address().to_string());
    late.write("kit", &early_kit);
    key(&late, &["import", "kit", "--peer", &peer], PASSPHRASE).success();
    assert_eq!(late.ok(&["cat", "tree/a@1"]), "a@1");
}

#[test]
fn machines_that_share_an_owner_work_at_once_and_no_import_replaces_an_owner() {
    let cluster = Cluster::start(1);
    let (laptop, desktop, stranger) = (cluster.client(), cluster.client(), cluster.client());
    let kit = export(&laptop);
    key(&desktop, &["import", &kit], "wrong").fails(7, "passphrase is wrong");
    desktop
        .run(&["key", "import", &kit])
        .fails(2, "DHTFS_PASSPHRASE");
    desktop.write("junk", &noise(1, 500));
    desktop
        .run(&["key", "import", "junk"])
        .fails(2, "not a usable recovery kit");
    assert_eq!(titles(&desktop), [""; 0]);

    let as_notepad = |text: &str| -> Vec<u8> {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    desktop.write("kit", &as_notepad(&fs::read_to_string(&kit).unwrap()));
    let mut import = desktop.command(&["key", "import", "kit"]);
    import.env(
        "DHTFS_PASSPHRASE_FILE",
        desktop.write("phrase", &as_notepad(&format!("{PASSPHRASE}\n"))),
    );
    let identity = credentials(&desktop).id();
    Running::start(import, None).finish().success();
    assert_eq!(credentials(&desktop).id(), identity);

    let upload = |(home, text): (&Home, &str)| {
        Running::start(home.command(&["upload", "-"]), Some(text.into()))
    };
    for running in [(&laptop, "laptop"), (&desktop, "desktop")].map(upload) {
        running.finish().success();
    }
    let mut texts: Vec<String> = titles(&laptop)
        .iter()
        .map(|title| desktop.ok(&["cat", title]))
        .collect();
    texts.sort();
    assert_eq!(texts, ["desktop", "laptop"]);
    assert_eq!(
        laptop.json(&["devices"])["devices"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    stranger.feed(&["upload", "-"], b"mine").success();
    key(&stranger, &["import", &kit], PASSPHRASE).fails(2, "another owner");
    assert_eq!(stranger.ok(&["cat", "stdin"]), "mine");
}
