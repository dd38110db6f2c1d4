//! Directory trees through a real node, compared by `find` and `diff`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, Mode, mkdirat, mkfifoat};

use crate::support::cluster::*;

/// Each entry's path, type, mode, owner, link count, time and target, and a file's size.
fn listing(top: &Path) -> Vec<String> {
    let mut find = Command::new("find");
    find.arg(top).args(["-printf", "%P %y %m %U:%G %n %T@ %l"]);
    find.args([
        "(", "-type", "f", "-printf", " %s", "-o", "-true", ")", "-printf", "\\0",
    ]);
    let found = Running::start(find, None).finish().success().stdout;
    let lines = found.split(|&byte| byte == 0);
    let mut lines: Vec<_> = lines.map(|line| line.escape_ascii().to_string()).collect();
    lines.sort();
    lines
}

#[track_caller]
fn assert_same_bytes(home: &Home, source: &str, restored: &str) {
    let mut diff = Command::new("diff");
    diff.args([
        "-r",
        "--no-dereference",
        "-x",
        "special",
        "-x",
        "deep",
        "-x",
        "sparse",
    ]);
    diff.args([home.scratch(source), home.scratch(restored)]);
    Running::start(diff, None).finish().success();
}

#[test]
fn a_tree_of_awkward_cases_comes_back_equal_however_often_it_is_restored() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let at = |name: &str| home.scratch("tree").join(name);
    for name in [&b"\xfe"[..], b"\xff", b"new\nline", b"back\\slash", b"at@1"] {
        home.write(Path::new("tree").join(OsStr::from_bytes(name)), name);
    }
    home.noise("tree/first/large", 1, 3 << 20);
    fs::hard_link(at("first/large"), at("second")).unwrap();
    fs::set_permissions(at("second"), fs::Permissions::from_mode(0o444)).unwrap();
    fs::create_dir_all(at("special/empty")).unwrap();
    symlink(".", at("loop")).unwrap();
    symlink("nowhere", at("dangling")).unwrap();
    mkfifoat(CWD, at("special/fifo"), Mode::RWXU).unwrap();
    UnixListener::bind(at("special/socket")).unwrap();
    let sparse = fs::File::create(at("sparse")).unwrap();
    sparse.set_len(10_000_000_000).unwrap();
    sparse.write_all_at(b"x", 5_000_000_000).unwrap();

    let long = "d".repeat(200);
    let mut deep = fs::File::open(at("")).unwrap();
    for name in ["deep"].into_iter().chain([&long[..]; 30]) {
        mkdirat(&deep, name, Mode::RWXU).unwrap();
        let flags = rustix::fs::OFlags::DIRECTORY;
        deep = rustix::fs::openat(&deep, name, flags, Mode::empty())
            .unwrap()
            .into();
    }

    let link = home.ok(&["upload", "tree"]);
    for flags in [&[][..], &[], &["--overwrite"]] {
        home.ok(&[&["download", "tree", "back"], flags].concat());
        assert_eq!(listing(&home.scratch("back")), listing(&at("")));
        assert_same_bytes(&home, "tree", "back");
    }
    assert!(home.scratch("back/sparse").metadata().unwrap().blocks() < 1000);
    let around = ["--offset", "4999999999", "--length", "3"];
    let cat = home.run(&[&["cat", &format!("{link}/sparse")], &around[..]].concat());
    assert_eq!(cat.success().stdout, b"\0x\0");
}

#[test]
fn what_is_in_the_way_is_kept_and_listed_and_the_rest_is_restored() {
    let home = Home::new();
    for name in ["tree/blocked", "tree/free", "tree/mine"] {
        home.write(name, b"stored");
    }
    home.ok(&["upload", "tree"]);
    let read = |name| fs::read(home.scratch(name)).unwrap();
    home.write("back/blocked/precious", b"local");
    home.write("back/mine", b"local");

    home.run(&["download", "tree", "back"])
        .fails(3, "back/mine");
    assert_eq!(
        [read("back/free"), read("back/mine")],
        [&b"stored"[..], b"local"]
    );
    home.run(&["download", "tree", "back", "--overwrite"])
        .fails(3, "back/blocked");
    assert_eq!(
        [read("back/mine"), read("back/blocked/precious")],
        [&b"stored"[..], b"local"]
    );
}

#[test]
fn a_killed_download_shows_only_whole_files_and_the_same_command_finishes_it() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    for index in 0..40 {
        home.noise(format!("tree/{}/{index}", index % 4), index, 100_000);
    }
    home.ok(&["upload", "tree"]);

    let back = home.scratch("back");
    let mut download = home.spawn(&["download", "tree", "back", "--limit-download", "200K"]);
    wait_until("a file has its name", || back.join("0/0").exists());
    download.signal(Signal::KILL);
    assert_eq!(download.finish().code, None);
    let mut named = files_under(&back);
    named.retain(|path| !path.to_str().unwrap().contains(".partial"));
    for path in &named {
        let source = home.scratch("tree").join(path.strip_prefix(&back).unwrap());
        assert!(fs::read(path).unwrap() == fs::read(source).unwrap());
    }

    let resumed = home.json(&["download", "tree", "back"]);
    assert_eq!(resumed["unchanged"], named.len());
    assert_eq!(listing(&back), listing(&home.scratch("tree")));
    assert_same_bytes(&home, "tree", "back");
}

#[test]
fn an_exclude_file_from_windows_applies_and_the_home_is_left_out() {
    let home = Home::new();
    for name in ["keep", "noise.log", "Büro/file"] {
        home.write(name, b"x");
    }
    let rules = "\u{feff}*.log\r\nBüro/\r\nrules\r\n".encode_utf16();
    home.write(
        "rules",
        &rules.flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let both = home.path().parent().unwrap().to_str().unwrap().to_owned();
    home.ok(&["upload", &both, "--name", "all", "--exclude-file", "rules"]);
    home.ok(&["download", "all", "back"]);

    let restored = files_under(&home.scratch("back"));
    assert!(
        matches!(&restored[..], [only] if only.ends_with("keep")),
        "{restored:?}"
    );
}
