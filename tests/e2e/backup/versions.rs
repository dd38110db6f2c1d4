//! Names and versions, on a home that is its own ring.

use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::cluster::*;

/// `NAME@VERSION` of each listed version.
pub fn titles(home: &Home) -> Vec<String> {
    let title = |version: &Value| {
        let label = version["version"].to_string();
        format!(
            "{}@{}",
            version["name"].as_str().unwrap(),
            label.trim_matches('"')
        )
    };
    home.json(&["versions"])["versions"]
        .as_array()
        .unwrap()
        .iter()
        .map(title)
        .collect()
}

fn run_with(home: &Home, command: &str, argument: &[u8]) -> Ran {
    let mut command = home.command(&[command]);
    command.arg(OsStr::from_bytes(argument));
    Running::start(command, None).finish()
}

#[test]
fn awkward_names_are_addressable_and_never_reach_the_terminal_raw() {
    let home = Home::new();
    let names: [&[u8]; 6] = [
        b"\xfe",
        b"\xff",
        b"new\nline\x1b[2J\xc2\x9b",
        b"back\\slash",
        b"a",
        b"a@1",
    ];
    let mut upload = home.command(&["upload"]);
    for name in names {
        upload.arg(home.write(OsStr::from_bytes(name), name));
    }
    let uploaded = Running::start(upload, None)
        .finish()
        .fails(0, "dhtfs key export");
    for name in names {
        assert_eq!(run_with(&home, "cat", name).success().stdout, name);
    }
    assert_eq!(run_with(&home, "cat", b"\xff@1").success().stdout, b"\xff");
    assert_eq!(home.ok(&["cat", "a@01"]), "a");
    home.run(&["rm", "a@1"]).fails(2, "@all");

    let listed = home.run(&["ls", "--json"]).success();
    assert_eq!(listed.json()["names"][5]["name_hex"], "ff");
    let missing = run_with(&home, "cat", b"\x1b[2J").fails(4, "nothing is stored");
    for text in [
        uploaded.stderr,
        listed.text(),
        home.ok(&["ls"]),
        missing.stderr,
    ] {
        assert!(
            !text.contains(['\x1b', '\u{9b}']) && !text.contains("new\n"),
            "{text:?}"
        );
    }
}

#[test]
fn two_sources_with_one_base_name_do_not_silently_replace_each_other() {
    let home = Home::new();
    home.write("a/docs/file", b"of a");
    home.write("b/docs/file", b"of b");
    assert_eq!(home.ok(&["upload", "a/docs", "b/docs"]).lines().count(), 2);
    assert_eq!(home.ok(&["cat", "a-docs/file"]), "of a");
    assert_eq!(home.ok(&["cat", "b-docs/file"]), "of b");
    home.ok(&["upload", "a/docs"]);
    home.run(&["upload", "b/docs"]).fails(0, "docs@1 came from");
    home.run(&["upload", "a/docs", "b/docs", "--name", "x"])
        .fails(2, "one path");
}

#[test]
fn a_path_that_cannot_be_read_is_named_and_the_others_are_stored() {
    let home = Home::new();
    home.run(&["upload", "absent"]).fails(1, "absent");
    assert!(!home.path().exists(), "a typing error founded a ring");
    assert_eq!(home.json(&["ls"]), json!({ "names": [] }));
    home.write("file", b"text");
    let ran = home
        .run(&["upload", "absent", "file", "--json"])
        .fails(3, "absent");
    let upload = &ran.json()["uploads"][0];
    assert_eq!(
        [&upload["name"], &upload["version"], &upload["copies"]],
        [&json!("file"), &json!(1), &json!(1)]
    );
    assert!(ran.stderr.contains("only one copy"));
}

#[test]
fn a_suddenly_empty_source_is_warned_of_and_ages_nothing_out() {
    let home = Home::new();
    for text in [&b"old"[..], b"real data"] {
        home.write("disk/file", text);
        home.ok(&["upload", "disk"]);
    }
    fs::remove_file(home.scratch("disk/file")).unwrap();
    home.run(&["upload", "disk", "-q"])
        .fails(0, "disk@3 is empty");

    home.run(&["forget"]).fails(2, "keeps nothing");
    home.run(&["forget", "--keep-last", "0"])
        .fails(2, "keeps nothing");
    let planned = home.json(&["forget", "--keep-last", "1", "--dry-run"]);
    assert_eq!(planned["removed"][0]["version"], 1);
    assert_eq!(titles(&home).len(), 3);
    home.ok(&["forget", "--keep-last", "1", "disk", "disk"]);
    assert_eq!(titles(&home), ["disk@2", "disk@3"]);
    home.run(&["cat", "disk@1/file"]).fails(4, "no version");
}

#[test]
fn a_producer_that_fails_halfway_leaves_no_version_and_no_blocks() {
    let home = Home::new();
    home.noise("half", 1, 6 << 20);
    let upload = |script| {
        home.run(&[
            "upload",
            "--stdin-from-command",
            "--name",
            "dump",
            "--",
            "sh",
            "-c",
            script,
        ])
    };
    let failed = upload("cat half; exit 3").fails(1, "no version was made");
    assert_eq!(failed.text(), "");
    upload("echo half; kill -9 $$").fails(1, "no version was made");
    assert_eq!(home.json(&["prune"])["unfinished"], json!([]));
    assert_eq!(home.json(&["status"])["nodes"][0]["blocks"], 0);
    upload("echo whole").success();
    assert_eq!(titles(&home), ["dump@1"]);
    assert_eq!(home.ok(&["cat", "dump"]), "whole");
}

#[test]
fn uploads_that_start_at_once_on_a_new_home_are_versions_of_one_owner_and_device() {
    let home = Home::new();
    let upload = |text: u8| {
        Running::start(
            home.command(&["upload", "-", "--name", "x"]),
            Some(vec![text]),
        )
    };
    for running in [b'a', b'b', b'c', b'd'].map(upload) {
        running.finish().success();
    }
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    assert_eq!(titles(&home), ["x@1", "x@2", "x@3", "x@4"]);
    assert_eq!(home.json(&["devices"])["devices"][0]["versions"], 4);
}

#[test]
fn changes_are_listed_and_one_path_can_be_restored() {
    let home = Home::new();
    for name in ["t/kept", "t/sub/edited", "t/gone", "t/x.log"] {
        home.write(name, b"1");
    }
    assert!(
        !home
            .ok(&["upload", "t", "--dry-run", "--exclude", "*.log"])
            .contains("x.log")
    );
    assert!(!home.path().exists(), "a dry run wrote to the home");
    home.ok(&["upload", "t", "--exclude", "*.log"]);
    home.write("t/sub/edited", b"22");
    fs::remove_file(home.scratch("t/gone")).unwrap();
    home.ok(&["backup", "t"]);

    let diff = home.ok(&["diff", "t@1", "t"]);
    let changes: Vec<&str> = diff.lines().filter(|line| !line.starts_with('U')).collect();
    assert_eq!(changes, ["- gone", "M sub/edited", "+ x.log"]);
    assert_eq!(home.json(&["ls", "t/sub"])["entries"][0]["bytes"], 2);
    home.ok(&["restore", "t@1/sub/edited"]);
    assert_eq!(fs::read(home.scratch("edited")).unwrap(), b"1");
    home.run(&["download", "t/sub/edited"])
        .fails(1, "--overwrite");
    assert_eq!(
        home.json(&["cat", "t/sub/edited", "--offset", "1"]),
        json!({ "hex": "32", "bytes": 1 })
    );
    home.run(&["cat", "t/sub"]).fails(2, "not a regular file");
    home.run(&["cat", "t/gone"]).fails(4, "gone");
}

#[test]
fn a_reader_that_closes_the_pipe_gets_no_error() {
    let home = Home::new();
    home.noise("file", 1, 1 << 20);
    home.ok(&["upload", "file"]);
    let mut cat = home.command(&["cat", "file"]);
    let mut cat = cat
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    cat.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let ended = cat.wait_with_output().unwrap();
    assert_eq!(
        (ended.status.code(), &ended.stderr[..]),
        (Some(0), &b""[..])
    );
}

#[test]
#[cfg(target_os = "linux")]
fn an_unchanged_tree_opens_no_file_and_sends_next_to_nothing() {
    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    let home = Home::new();
    for seed in 0..200 {
        home.noise(format!("tree/{seed}"), seed, 50 * seed as usize);
    }
    let first = home.json(&["upload", "tree"]);
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watcher, home.scratch("tree"), WatchFlags::OPEN).unwrap();
    let opened = || {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
        let (mut reader, mut names) = (inotify::Reader::new(&watcher, &mut buffer), Vec::new());
        while let Ok(event) = reader.next() {
            if !event.events().contains(ReadFlags::ISDIR) {
                names.extend(
                    event
                        .file_name()
                        .map(|name| name.to_string_lossy().into_owned()),
                );
            }
        }
        names
    };
    let again = home.json(&["upload", "tree"]);
    assert_eq!(again["uploads"][0]["link"], first["uploads"][0]["link"]);
    assert_eq!(again["uploads"][0]["sent_bytes"], 0);
    assert_eq!(opened(), [""; 0]);

    home.noise("tree/7", 1000, 350);
    opened();
    home.ok(&["upload", "tree"]);
    assert_eq!(opened(), ["7"]);
}
