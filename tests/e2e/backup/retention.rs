//! What `forget` and `prune` must keep.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::json;

use super::deletion::lose;
use super::versions::titles;
use crate::support::cluster::*;

fn upload_text(home: &Home, text: &str) {
    home.feed(&["upload", "-", "--name", "note"], text.as_bytes())
        .success();
}

/// Runs just the nodes in `up`.
fn run_only(cluster: &mut Cluster, up: &[usize]) {
    for (at, node) in cluster.nodes.iter_mut().enumerate() {
        if node.is_up() && !up.contains(&at) {
            node.stop();
        }
    }
    for &at in up {
        if !cluster.nodes[at].is_up() {
            cluster.nodes[at].restart();
        }
    }
    cluster.wait_settled();
}

/// Versions 2 and 3 reach only nodes 0 and 1. Then `forgotten` is deleted from the home, and it
/// uploads to nodes 2 and 3 alone.
fn upload_blind(forgotten: &[&str]) -> (Cluster, Home) {
    let mut cluster = Cluster::start(4);
    let home = cluster.client();
    upload_text(&home, "first");
    run_only(&mut cluster, &[0, 1]);
    upload_text(&home, "second");
    upload_text(&home, "third");
    run_only(&mut cluster, &[2, 3]);
    for path in forgotten.iter().map(|path| home.path().join(path)) {
        fs::remove_dir_all(&path)
            .or_else(|_| fs::remove_file(&path))
            .unwrap();
    }
    upload_text(&home, "newest");
    run_only(&mut cluster, &[0, 1, 2, 3]);
    (cluster, home)
}

#[test]
fn an_upload_that_saw_neither_the_cache_nor_the_last_versions_is_the_newest() {
    for (forgotten, title) in [
        (&["cache"][..], "note@4"),
        (&["cache", "keys/device/counters"], "note@2"),
    ] {
        let (_cluster, home) = upload_blind(forgotten);
        assert_eq!(home.ok(&["cat", "note"]), "newest");
        home.ok(&["forget", "--keep-last", "1"]);
        home.ok(&["prune"]);
        assert_eq!(titles(&home), [title]);
        assert_eq!(home.ok(&["cat", "note"]), "newest");
    }
}

#[test]
fn such_an_upload_by_a_new_device_is_pointed_out_and_kept() {
    let (_cluster, home) = upload_blind(&["cache", "keys/device"]);
    home.run(&["cat", "note"]).fails(0, "later by the clock");
    assert!(
        home.ok(&["forget", "--keep-last", "1"])
            .contains("last from its device")
    );
    assert_eq!(home.ok(&["cat", "note@2"]), "newest");
    upload_text(&home, "next");
    home.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(titles(&home), ["note@4"]);
}

#[test]
fn sources_that_share_a_name_are_kept_apart_unless_the_user_chose_it() {
    let home = Home::new();
    for source in ["shop", "blog", "blog"] {
        home.write(format!("{source}/data/file"), source.as_bytes());
        home.ok(&["upload", &format!("{source}/data")]);
        home.ok(&["upload", &format!("{source}/data"), "--name", "site"]);
    }
    home.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(titles(&home), ["data@1", "data@3", "site@3"]);
    home.run(&["cat", "data/file"]).fails(0, "blog/data");
}

#[test]
fn a_name_that_two_hosts_use_says_whose_version_it_gives() {
    let home = Home::new();
    for host in ["laptop", "desktop"] {
        home.write("docs/file", host.as_bytes());
        home.ok(&["upload", "docs", "--host", host]);
    }
    home.run(&["download", "docs", "out", "-q"])
        .fails(0, r#""docs@2" from the host "desktop""#);
    assert_eq!(home.run(&["cat", "docs@1/file"]).success().stderr, "");
}

#[test]
fn a_second_machine_with_the_same_host_name_is_told_of_the_first() {
    let home = Home::new();
    upload_text(&home, "from the first");
    fs::remove_dir_all(home.path().join("keys/device")).unwrap();
    home.feed(&["upload", "-", "--name", "note"], b"from the second")
        .fails(0, "its own --host");
}

/// Has `command` obey files' modes even when root runs it.
#[allow(
    unsafe_code,
    reason = "there is no safe way to act between fork and exec"
)]
fn obeying_modes(mut command: Command) -> Command {
    const DAC_OVERRIDE_AND_READ_SEARCH: [libc::c_ulong; 2] = [1, 2];
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe {
        command.pre_exec(|| {
            for capability in DAC_OVERRIDE_AND_READ_SEARCH {
                // It fails for other users, who have nothing to drop.
                libc::prctl(libc::PR_CAPBSET_DROP, capability);
            }
            Ok(())
        });
    }
    command
}

#[test]
fn the_last_whole_version_stays_and_a_partial_one_warns() {
    let home = Home::new();
    home.write("tree/open", b"text");
    home.write("tree/closed/file", b"more");
    home.ok(&["upload", "tree"]);
    let set_mode =
        |mode| fs::set_permissions(home.scratch("tree/closed"), Permissions::from_mode(mode));
    set_mode(0).unwrap();
    for _ in 0..2 {
        let upload = obeying_modes(home.command(&["upload", "tree"]));
        Running::start(upload, None).finish().fails(3, "closed");
    }
    set_mode(0o700).unwrap();
    assert!(
        home.ok(&["forget", "--keep-last", "1"])
            .contains("(last whole)")
    );
    assert_eq!(titles(&home), ["tree@1", "tree@3"]);
    home.run(&["download", "tree/open", "out"])
        .fails(0, "is partial");
    assert_eq!(home.ok(&["cat", "tree@1/closed/file"]), "more");
}

#[test]
fn a_bare_mount_point_with_a_marker_is_warned_of_and_ages_nothing_out() {
    let home = Home::new();
    home.noise("disk/photo", 1, 9000);
    home.ok(&["upload", "disk"]);
    fs::remove_file(home.scratch("disk/photo")).unwrap();
    home.write("disk/NOT-MOUNTED", b"");
    home.run(&["upload", "disk", "-q"])
        .fails(0, "disk@2 is almost empty");
    home.ok(&["upload", "disk"]);
    assert!(
        home.ok(&["forget", "--keep-last", "1"])
            .contains("(last with data)")
    );
    assert_eq!(titles(&home), ["disk@1", "disk@3"]);
}

#[test]
fn a_version_that_cannot_be_restored_pushes_out_none_that_can() {
    let home = Home::new();
    for seed in 1..=3 {
        home.noise("file", seed, 9000);
        home.ok(&["upload", "file"]);
    }
    let blocks = home.json(&["locate", "file"])["blocks"].clone();
    lose(&home, blocks[0]["id"].as_str().unwrap().parse().unwrap());
    assert!(
        home.ok(&["forget", "--keep-last", "1"])
            .contains("(later ones cannot be restored)")
    );
    assert_eq!(titles(&home), ["file@2", "file@3"]);
    home.ok(&["upload", "file"]);
    home.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(titles(&home), ["file@4"]);
}

#[test]
#[ignore = "needs faketime"]
fn a_clock_that_jumps_a_year_ahead_ages_nothing_out() {
    let home = Home::new();
    home.write("note", b"text");
    let at = |offset: &str, args: &[&str]| {
        let mut command = Command::new("faketime");
        command
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .current_dir(home.scratch(""));
        command.args(["-f", offset, env!("CARGO_BIN_EXE_dhtfs"), "--home"]);
        command.arg(home.path()).args(args);
        Running::start(command, None).finish().success().text()
    };
    for offset in ["-9d", "-2d", "-1d", "+365d"] {
        at(offset, &["upload", "note"]);
    }
    assert!(at("+365d", &["forget", "--keep-within", "7d"]).contains("before a gap"));
    assert_eq!(titles(&home), ["note@2", "note@3", "note@4"]);
}

#[test]
fn a_version_that_returns_after_its_device_was_closed_is_recovered() {
    let mut cluster = Cluster::with_flags(4, &["--trash-for", "0s"]);
    let laptop = cluster.client();
    upload_text(&laptop, "first");
    let other = cluster.client();
    fs::copy(
        laptop.path().join("keys/owner"),
        other.path().join("keys/owner"),
    )
    .unwrap();
    let device = laptop.json(&["devices"])["devices"][0]["id"].clone();
    cluster.wait_replicated();

    run_only(&mut cluster, &[2, 3]);
    let bytes = noise(1, 1 << 20);
    laptop
        .feed(&["upload", "-", "--name", "late"], &bytes)
        .success();
    run_only(&mut cluster, &[0, 1]);
    for node in &cluster.nodes[2..] {
        cluster.nodes[0].home.ok(&["retire", &node.id(), "--force"]);
    }
    wait_until("both nodes know", || {
        let members = |node: &Node| {
            node.home.json(&["status"])["nodes"]
                .as_array()
                .unwrap()
                .len()
        };
        cluster.nodes[..2].iter().all(|node| members(node) == 2)
    });
    other.ok(&["devices", "retire", device.as_str().unwrap()]);
    other.ok(&["prune"]);
    assert_eq!(titles(&other), ["note@1"]);

    run_only(&mut cluster, &[0, 1, 2, 3]);
    wait_until("the version is shown", || titles(&other).len() == 2);
    let void = other.json(&["versions", "late"])["versions"][0].clone();
    assert_eq!(void["recovered"], true);
    other.run(&["prune"]).fails(0, "recorded anew");
    assert!(!other.run(&["prune"]).success().stderr.contains("came back"));
    let versions = other.json(&["versions", "late"])["versions"].clone();
    assert_eq!(titles(&other), ["late@1", "note@1"]);
    assert_ne!(versions[0]["device"], device);
    assert_eq!(
        json!([versions[0]["time"], versions[0]["recovered"]]),
        json!([void["time"], true])
    );
    assert!(other.run(&["cat", "late"]).success().stdout == bytes);
    other.ok(&["check", "--read-data"]);
}
