//! Restores onto file systems that lose things, and beside what is already there.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use crate::support::awkward::{snapshot, tool};
use crate::support::cluster::*;
use crate::support::volumes::Volume;

const MIB: usize = 1 << 20;
const LONG_AGO: u64 = 1_500_000_000;

/// Runs another program in the scratch directory. No word of `line` has a space in it.
#[track_caller]
fn run(home: &Home, line: &str) -> String {
    let words: Vec<_> = line.split(' ').collect();
    tool(home, words[0], &words[1..]).success().text()
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn backdate(path: &Path) {
    let time = UNIX_EPOCH + Duration::from_secs(LONG_AGO);
    File::open(path).unwrap().set_modified(time).unwrap();
}

/// The JSON of a download that exits 3.
#[track_caller]
fn incomplete(home: &Home, args: &[&str]) -> Value {
    let ran = home.run(&[&["--json", "download"], args].concat());
    ran.fails(3, "could not be restored").json()
}

/// What `problems` says about the entry whose path ends in `name`, or nothing.
fn problem<'a>(report: &'a Value, name: &str) -> &'a str {
    let problems = report["problems"].as_array().unwrap().iter();
    let mut problems = problems.map(|problem| problem.as_str().unwrap());
    let found = problems.find(|problem| problem.contains(&format!("/{name}\"")));
    found.unwrap_or_default()
}

#[test]
fn a_download_names_its_version_and_host() {
    let home = Home::new();
    home.write("docs/file", b"text");
    home.ok(&["upload", "docs", "--host", "laptop"]);
    home.run(&["download", "docs", "back"])
        .fails(0, "restored back from docs@1 (host laptop): 1 file");
    let report = home.json(&["download", "docs", "back"]);
    assert_eq!(report["name"], "docs");
    assert_eq!(report["version"], 1);
    assert_eq!(report["host"], "laptop");
}

#[test]
#[ignore = "needs root, sshfs and sftp-server"]
fn files_that_a_remote_disk_has_no_room_for_are_listed_and_not_left() {
    let home = Home::new();
    for index in 0..40 {
        home.noise(format!("tree/{index}"), index, 100_000);
    }
    home.ok(&["upload", "tree"]);
    let disk = Volume::tmpfs(home.scratch("disk"), 2);
    let _remote = Volume::sshfs(home.scratch("remote"), disk.path());

    let report = incomplete(&home, &["tree", "remote/back"]);
    let mut whole = 0;
    for index in 0..40 {
        let bytes = fs::read(disk.join(format!("back/{index}"))).ok();
        let is_listed = !problem(&report, &index.to_string()).is_empty();
        assert_eq!(bytes.is_none(), is_listed, "{index}: {report}");
        assert!(bytes.is_none_or(|bytes| bytes == noise(index, 100_000)));
        whole += usize::from(!is_listed);
    }
    assert!(whole > 0 && report["files"] == whole, "{report}");
    assert_eq!(files_under(disk.path()).len(), whole);
    home.run(&["download", "tree/0", "remote/single"])
        .fails(1, "cannot write");

    run(&home, "mount -o remount,size=8m disk");
    home.ok(&["download", "tree", "remote/back"]);
    run(&home, "diff -r tree disk/back");
}

#[test]
#[ignore = "needs root, sshfs and sftp-server"]
fn over_sshfs_hard_links_come_back_and_a_symbolic_link_leaves_its_target_alone() {
    let home = Home::new();
    let first = home.write("tree/sub/first", b"text");
    fs::hard_link(&first, home.scratch("tree/third")).unwrap();
    backdate(&first);
    home.ok(&["upload", "tree"]);
    let victim = home.write("served/victim", b"not ours");
    backdate(&victim);
    let _remote = Volume::sshfs(home.scratch("remote"), &home.scratch("served"));
    for flags in [&[][..], &[], &["--overwrite"]] {
        home.ok(&[&["download", "tree", "remote/back"], flags].concat());
        let found = home.scratch("served/back/third").metadata().unwrap();
        assert_eq!((found.nlink(), found.mtime()), (2, LONG_AGO as i64));
        assert_eq!(files_under(&home.scratch("served/back")).len(), 2);
    }

    symlink("../victim", home.scratch("tree/link")).unwrap();
    run(&home, "chown -h 1234 tree/link");
    home.ok(&["upload", "tree"]);
    let ran = home.run(&["download", "tree", "remote/again"]);
    let link = home.scratch("served/again/link").symlink_metadata();
    assert_eq!(ran.code == Some(0), link.unwrap().uid() == 1234);
    let found = victim.metadata().unwrap();
    assert_eq!((found.uid(), found.mtime()), (0, LONG_AGO as i64));
}

#[test]
#[ignore = "needs root and acl"]
fn nothing_is_inherited_from_the_destination_and_the_destination_stays_as_it_is() {
    let home = Home::new();
    for name in ["tree/secret", "tree/sub/secret"] {
        set_mode(&home.write(name, b"text"), 0o640);
    }
    run(&home, "mkfifo -m 640 tree/fifo");
    home.ok(&["upload", "tree"]);
    fs::create_dir(home.scratch("shared")).unwrap();
    chown(home.scratch("shared"), None, Some(77)).unwrap();
    set_mode(&home.scratch("shared"), 0o2775);
    run(&home, "setfacl -m d:u:1234:rwx shared");
    let before = run(&home, "getfacl -n shared");

    home.ok(&["download", "tree", "shared"]);
    home.ok(&["download", "tree/secret", "shared/single"]);
    home.ok(&["download", "tree", "shared/copy"]);
    assert_eq!(run(&home, "getfacl -n shared"), before);
    // The first line is the file's name.
    let access = |path: &str| {
        let text = run(&home, &format!("getfacl -n {path}"));
        text.split_once('\n').unwrap().1.to_owned()
    };
    assert_eq!(access("shared/single"), access("tree/secret"));
    assert_eq!(access("shared/copy"), access("tree"));
    for name in ["secret", "fifo", "sub", "sub/secret"] {
        for top in ["shared", "shared/copy"] {
            let expected = access(&format!("tree/{name}"));
            assert_eq!(access(&format!("{top}/{name}")), expected, "{top}/{name}");
        }
    }

    run(&home, "setfacl -m u:1234:r shared/copy/secret");
    let report = incomplete(&home, &["tree", "shared/copy"]);
    assert!(problem(&report, "secret").contains("extra ACL"), "{report}");
    home.ok(&["download", "tree", "shared/copy", "--overwrite"]);
    assert_eq!(access("shared/copy/secret"), access("tree/secret"));
}

#[test]
#[ignore = "needs root, acl and attr"]
fn attributes_that_ramfs_cannot_keep_are_listed_and_nobody_gains_by_their_loss() {
    let home = Home::new();
    for name in ["tree/listed", "tree/noted", "tree/plain"] {
        home.write(name, b"text");
    }
    run(&home, "setfacl -m u:1234:rw,g::-,o::- tree/listed");
    run(&home, "setfattr -n user.note -v 1 tree/noted");
    home.ok(&["upload", "tree"]);
    let ram = Volume::ramfs(home.scratch("ram"));
    for flags in [&[][..], &[], &["--overwrite"]] {
        let report = incomplete(&home, &[&["tree", "ram/back"], flags].concat());
        assert!(problem(&report, "listed").contains("ACL"), "{report}");
        assert!(problem(&report, "noted").contains("user.note"), "{report}");
        assert_eq!(report["inexact"], 2);
        let mode = ram.join("back/listed").metadata().unwrap().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    incomplete(&home, &["tree/listed", "ram/single"]);
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn on_exfat_times_are_kept_losses_are_listed_and_no_name_replaces_another() {
    let home = Home::new();
    for name in ["Makefile", "makefile", "Src/upper", "src/lower", "first"] {
        backdate(&home.write(format!("tree/{name}"), name.as_bytes()));
    }
    backdate(&home.scratch("tree/Src"));
    fs::hard_link(home.scratch("tree/first"), home.scratch("tree/second")).unwrap();
    run(&home, "mkfifo tree/fifo");
    home.ok(&["upload", "tree"]);
    let stick = Volume::exfat(home.scratch("stick"), 16);

    for flags in [&["--overwrite"][..], &["--overwrite"], &[]] {
        let report = incomplete(&home, &[&["tree", "stick/back"], flags].concat());
        for (name, expected) in [
            ("makefile", "ignores case"),
            ("src", "ignores case"),
            ("Makefile", "its mode is 0777"),
            ("second", "not a hard link"),
            ("fifo", "cannot write"),
        ] {
            assert!(
                problem(&report, name).contains(expected),
                "{name}: {report}"
            );
        }
        let names = ["Makefile", "Src/upper", "first", "second"];
        let paths = names.map(|name| stick.join("back").join(name));
        assert_eq!(files_under(stick.path()), paths);
        assert_eq!(fs::read(&paths[0]).unwrap(), b"Makefile");
        for path in paths.iter().chain([&stick.join("back/Src")]) {
            assert_eq!(
                path.metadata().unwrap().mtime(),
                LONG_AGO as i64,
                "{path:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs root"]
fn overwriting_needs_room_for_one_damaged_file_at_a_time() {
    let home = Home::new();
    for index in 0..9 {
        home.noise(format!("tree/{index}"), index, MIB);
    }
    home.ok(&["upload", "tree"]);
    let disk = Volume::tmpfs(home.scratch("disk"), 12);
    home.ok(&["download", "tree", "disk/back"]);
    for damaged in [4..5, 0..9] {
        for index in damaged.clone() {
            let path = disk.join(format!("back/{index}"));
            let file = File::options().write(true).open(path).unwrap();
            file.write_all_at(b"damage", 500_000).unwrap();
        }
        let report = home.json(&["download", "tree", "disk/back", "--overwrite"]);
        assert_eq!(report["files"], damaged.len());
        assert_eq!(report["unchanged"], 9 - damaged.len());
        assert_eq!(
            snapshot(&disk.join("back")),
            snapshot(&home.scratch("tree"))
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_hard_link_that_would_cross_into_another_mount_is_listed() {
    let home = Home::new();
    let first = home.write("tree/first", b"text");
    fs::create_dir(home.scratch("tree/mounted")).unwrap();
    fs::hard_link(first, home.scratch("tree/mounted/second")).unwrap();
    home.ok(&["upload", "tree"]);
    let mounted = Volume::tmpfs(home.scratch("back/mounted"), 1);
    let report = incomplete(&home, &["tree", "back", "--overwrite"]);
    assert!(problem(&report, "second").contains("not a hard link"));
    assert_eq!(fs::read(mounted.join("second")).unwrap(), b"text");
}

#[test]
#[ignore = "needs root and acl"]
fn a_user_passes_no_rights_to_a_denied_group_and_leaves_no_file_with_a_third_user() {
    let home = Home::new();
    for name in ["tree/denied", "tree/sub/plain"] {
        set_mode(&home.write(name, b"text"), 0o644);
    }
    run(&home, "chown -R 65534:65534 tree");
    run(&home, "chgrp 77 tree/denied");
    run(&home, "setfacl -m g:65534:- tree/denied");
    home.ok(&["upload", "tree"]);
    fs::copy(env!("CARGO_BIN_EXE_dhtfs"), home.scratch("dhtfs")).unwrap();
    run(&home, "chown -R 65534:65534 ..");
    let download = |flags: &str| {
        let user = "--reuid 65534 --regid 65534 --clear-groups";
        let path = home.path();
        let line = format!("{user} ./dhtfs --json download tree back {flags} --home");
        let mut words: Vec<_> = line.split_whitespace().collect();
        words.push(path.to_str().unwrap());
        let ran = tool(&home, "setpriv", &words);
        ran.fails(3, "could not be restored").json()
    };
    let found = |name: &str| home.scratch("back").join(name).metadata().unwrap();

    assert!(problem(&download(""), "denied").contains("its group is 65534, not 77"));
    assert_eq!(found("denied").mode() & 0o777, 0o600);

    run(&home, "chown 1234 back/sub/plain");
    assert!(problem(&download(""), "plain").contains("another user"));
    assert_eq!(found("sub/plain").uid(), 1234);
    assert_eq!(problem(&download("--overwrite"), "plain"), "");
    assert_eq!(found("sub/plain").uid(), 65_534);
    run(&home, "chown 1234 back/sub");
    assert!(problem(&download("--overwrite"), "sub").contains("another user"));
}

#[test]
#[ignore = "needs root, sshfs and sftp-server"]
fn where_acls_cannot_be_seen_rights_for_a_group_bring_one_warning() {
    let home = Home::new();
    for (name, mode) in [("tree/a", 0o640), ("tree/b", 0o640), ("tree/open", 0o644)] {
        set_mode(&home.write(name, b"text"), mode);
    }
    home.ok(&["upload", "tree"]);
    fs::create_dir(home.scratch("served")).unwrap();
    let _remote = Volume::sshfs(home.scratch("remote"), &home.scratch("served"));
    for (source, destination, warnings) in [
        ("tree", "remote/tree", 1),
        ("tree/a", "remote/a", 1),
        ("tree/open", "remote/open", 0),
        ("tree", "local", 0),
    ] {
        let ran = home.run(&["download", source, destination]).success();
        assert_eq!(
            ran.stderr.matches("default ACL").count(),
            warnings,
            "{destination}"
        );
    }
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_time_that_exfat_would_forget_is_listed() {
    let home = Home::new();
    for name in ["early", "usual"] {
        home.write(format!("tree/{name}"), b"text");
    }
    run(&home, "touch -d @1 tree/early");
    run(&home, "chmod -R 777 tree");
    home.ok(&["upload", "tree"]);
    let _stick = Volume::exfat(home.scratch("stick"), 16);
    for flags in [&[][..], &[], &["--overwrite"]] {
        let report = incomplete(&home, &[&["tree", "stick/back"], flags].concat());
        assert!(problem(&report, "early").contains("time"), "{report}");
        assert_eq!(problem(&report, "usual"), "");
    }
}
