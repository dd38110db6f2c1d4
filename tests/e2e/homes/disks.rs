//! Homes on disks that are not mounted, read-only or full.

use std::fs;
use std::process::Command;

use super::{cp, store};
use crate::support::cluster::*;
use crate::support::volumes::Volume;

/// The arguments with which the shipped unit starts the node, and a port for the test.
fn as_the_unit() -> Vec<&'static str> {
    let unit = include_str!("../../../packaging/dhtfs.service");
    let line = unit.lines().find(|line| line.starts_with("ExecStart="));
    let args = line.unwrap().split(' ').skip(1);
    args.chain(["--listen", "127.0.0.1:0"]).collect()
}

#[track_caller]
fn assert_unit_serves(home: &Home) {
    let mut node = home.spawn(&as_the_unit());
    wait_until("the node has started or failed", || {
        node.stdout().contains('\n') || !node.is_running()
    });
    node.signal(Signal::TERM);
    node.finish().success();
}

#[test]
fn the_unit_founds_and_joins_no_ring_on_a_bare_mount_point() {
    let (cluster, home) = (Cluster::start(1), Home::new());
    wait_until("a bare node says that it founded a ring", || {
        cluster.nodes[0].log().contains("founded a new ring")
    });
    let ticket = cluster.invite(&[]);
    fs::create_dir(home.path()).unwrap();
    for join in ["", &ticket] {
        let mut command = home.command(&as_the_unit());
        command.env("DHTFS_JOIN", join);
        Running::start(command, None).finish().refuses(1, "mounted");
        assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
    }
    fs::write(
        home.path().join("config.toml"),
        format!("join = '{ticket}'"),
    )
    .unwrap();
    assert_unit_serves(&home);
}

#[test]
fn no_store_is_made_where_one_is_not_mounted() {
    let home = Home::new();
    home.ok(&["init"]);
    assert_unit_serves(&home);
    let store = home.path().join("store");
    fs::rename(&store, home.scratch("unmounted")).unwrap();
    fs::create_dir(&store).unwrap();
    home.run(&as_the_unit()).refuses(1, "mounted");
    home.run(&["status"]).refuses(1, "mounted");
    assert_eq!(fs::read_dir(&store).unwrap().count(), 0);
    fs::create_dir(store.join("segments")).unwrap();
    assert_unit_serves(&home);
}

#[test]
fn a_home_whose_node_cannot_start_reads_from_the_others() {
    let mut cluster = Cluster::start(3);
    store(&cluster.nodes[0].home);
    cluster.wait_replicated();
    let founder = &mut cluster.nodes[0];
    founder.stop();
    let store = founder.home.path().join("store");
    fs::remove_dir_all(&store).unwrap();
    fs::write(store, "not a directory").unwrap();
    let ran = founder.home.run(&["cat", "file"]);
    assert_eq!(ran.fails(0, "without this home's node").text(), "bytes");
}

/// A copy of `home` on a volume of its own.
fn on_volume(home: &Home) -> (Volume, Home) {
    let copy = Home::new();
    let volume = Volume::ext4(copy.path(), 32);
    cp("-a", &home.path(), &copy.path());
    (volume, copy)
}

#[track_caller]
fn assert_reads(home: &Home) {
    assert!(home.ok(&["ls"]).contains("file"));
    home.ok(&["download", "file", "back", "--overwrite"]);
    assert_eq!(fs::read(home.scratch("back")).unwrap(), b"bytes");
}

#[test]
#[ignore = "needs root"]
fn a_home_on_a_read_only_or_full_disk_lists_and_downloads() {
    let mut cluster = Cluster::start(3);
    let (client, alone) = (cluster.client(), Home::new());
    for home in [&client, &alone, &cluster.nodes[0].home] {
        store(home);
    }
    cluster.wait_replicated();
    cluster.nodes[0].stop();
    for original in [&client, &alone, &cluster.nodes[0].home] {
        let (volume, home) = on_volume(original);
        volume.remount_read_only();
        assert_reads(&home);

        volume.remount_read_write();
        for dispensable in ["locks", "cache"] {
            let _ = fs::remove_dir_all(volume.join(dispensable));
        }
        volume.remount_read_only();
        assert_reads(&home);

        volume.remount_read_write();
        volume.fill("junk");
        assert_reads(&home);
    }
}

#[test]
#[ignore = "needs root"]
fn a_read_only_ring_of_one_is_read_quietly_even_if_it_is_another_users() {
    let original = Home::new();
    store(&original);
    let (volume, home) = on_volume(&original);
    let mut chown = Command::new("chown");
    chown.args(["-R", "65534"]).arg(home.path());
    Running::start(chown, None).finish().success();
    home.run(&["ls"]).refuses(7, "belongs to user 65534");
    volume.remount_read_only();
    assert_eq!(home.run(&["ls"]).success().stderr, "");
    assert_reads(&home);
    home.write("new", b"new");
    assert_ne!(home.run(&["upload", "new"]).code, Some(0));
}
