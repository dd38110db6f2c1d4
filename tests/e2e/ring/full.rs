//! Emptying stores, disks and quotas that are full.

use std::fs::{self, File};
use std::io::Write as _;
use std::process::Command;

use dhtfs_storage::{Claim, Keyspace, MAX_CLAIMS, Options, Span, Store, Write};

use super::faults::home_on_ext4;
use crate::support::cluster::*;
use crate::support::volumes::Volume;

const MIB: usize = 1 << 20;

/// Another device of the same owner, made as `cp -r` would.
fn copy_of(home: &Home) -> Home {
    let copy = Home::new();
    cp("-r", &home.path(), &copy.path());
    copy
}

fn journal_bytes(home: &Home) -> u64 {
    let files = files_under(&home.path().join("store/segments"));
    files
        .iter()
        .flat_map(fs::metadata)
        .map(|file| file.len())
        .sum()
}

#[test]
fn full_nodes_can_be_emptied_after_more_devices_have_claimed_their_blocks() {
    let cluster = Cluster::with_flags(3, &["--capacity", "12M", "--trash-for", "0"]);
    let first = cluster.client();
    for file in 0..1000 {
        first.noise(format!("tree/{file}"), file, 9000);
    }
    let tree = first.scratch("tree");
    let tree = tree.to_str().unwrap();
    // Format 1 takes a claim for each file.
    first.ok(&["upload", tree, "--format", "1"]);
    first.noise("more", 1, 8 * MIB);
    first.run(&["upload", "more"]).fails(6, "nodes are full");
    let others: Vec<_> = (0..3).map(|_| copy_of(&first)).collect();
    let codes: Vec<_> = others
        .iter()
        .map(|home| home.run(&["upload", tree, "--format", "1"]).code)
        .collect();
    assert!(codes.contains(&Some(6)), "claims never filled the nodes");

    first.ok(&["rm", "tree"]);
    // Each device's prune gives up its own failed upload.
    for home in others.iter().chain([&first]) {
        home.ok(&["prune"]);
    }
    first.noise("new", 2, 8 * MIB);
    assert_eq!(first.json(&["upload", "new"])["uploads"][0]["copies"], 3);
}

/// Has another program take all the room, again and again, and then frees some with `rm`.
fn empty_beside_a_filler(home: &Home, volume: &Volume, doomed_bytes: usize) {
    home.noise("kept", 1, 100_000);
    home.noise("doomed", 2, doomed_bytes);
    home.ok(&["upload", "kept", "doomed"]);
    fs::write(home.path().join("config.toml"), "trash-for = '0s'").unwrap();
    // One file, since under a quota there is soon no room to make another.
    let path = volume.fill("filler");
    let mut filler = File::options().append(true).open(path).unwrap();
    let mut fill = || {
        for _ in 0..2 {
            while filler.write_all(&[1; 4096]).is_ok() {}
            let _ = filler.sync_all();
        }
    };
    for _ in 0..8 {
        fill();
        assert!(home.ok(&["ls"]).contains("doomed"));
    }
    fill();
    home.ok(&["rm", "doomed"]);
    fill();
    home.ok(&["prune"]);
    assert!(journal_bytes(home) < doomed_bytes as u64 / 2);
    assert!(home.run(&["cat", "kept"]).success().stdout == noise(1, 100_000));
}

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn a_disk_that_another_program_keeps_full_can_be_emptied() {
    for doomed_bytes in [MIB / 2, 20 * MIB] {
        let (home, volume) = home_on_ext4(40);
        empty_beside_a_filler(&home, &volume, doomed_bytes);
    }
}

#[test]
#[ignore = "needs root, a loop device and btrfs-progs"]
fn a_quota_that_statvfs_does_not_show_can_be_emptied() {
    for is_filled_by_uploads in [false, true] {
        let home = Home::new();
        let volume = Volume::btrfs(home.path(), 4096);
        for args in [
            &["btrfs", "quota", "enable"][..],
            &["btrfs", "qgroup", "limit", "64M"],
            &["chmod", "700"],
        ] {
            let mut command = Command::new(args[0]);
            command.args(&args[1..]).arg(volume.path());
            Running::start(command, None).finish().success();
        }
        if !is_filled_by_uploads {
            empty_beside_a_filler(&home, &volume, 20 * MIB);
            continue;
        }
        home.noise("old", 1, 20 * MIB);
        home.ok(&["upload", "old"]);
        fs::write(home.path().join("config.toml"), "trash-for = '0s'").unwrap();
        home.noise("large", 2, 60 * MIB);
        home.run(&["upload", "large"]).fails(6, "nodes are full");
        home.ok(&["rm", "old"]);
        home.ok(&["prune"]);
        home.noise("new", 3, 20 * MIB);
        home.ok(&["upload", "new"]);
    }
}

#[test]
fn a_prune_frees_a_failed_upload_though_the_home_takes_no_cancel() {
    let cluster = Cluster::with_flags(1, &["--capacity", "12M", "--trash-for", "0"]);
    let home = cluster.client();
    home.noise("large", 1, 24 * MIB);
    home.run(&["upload", "large"]).fails(6, "nodes are full");
    assert_ne!(cluster.status()["blocks"], 0);
    // The device's state is saved to whichever of these is free.
    for slot in ["a", "b"] {
        let _ = fs::create_dir(home.path().join("keys/device").join(slot));
    }
    let pruned = home.run(&["prune", "--json"]).fails(0, "device is retired");
    assert_eq!(pruned.json()["unfinished"], serde_json::json!([]));
    assert_eq!(cluster.status()["blocks"], 0);
}

#[test]
fn with_no_daemon_the_trash_is_emptied_and_its_room_is_used() {
    let home = Home::new();
    home.noise("first", 1, 8 * MIB);
    home.ok(&["upload", "first"]);
    let config = "trash-for = '1s'\ncapacity = '12M'";
    fs::write(home.path().join("config.toml"), config).unwrap();
    home.ok(&["rm", "first"]);
    home.ok(&["prune"]);
    wait_until("a command has freed the space", || {
        home.ok(&["ls"]);
        journal_bytes(&home) < MIB as u64
    });

    home.noise("second", 2, 8 * MIB);
    home.ok(&["upload", "second"]);
    fs::write(
        home.path().join("config.toml"),
        "capacity = '12M'\ntrash-for = '7d'",
    )
    .unwrap();
    home.ok(&["rm", "second"]);
    home.ok(&["prune"]);
    home.noise("third", 3, 8 * MIB);
    home.run(&["upload", "third"]).fails(6, "--trash-for");
    // The trash falls due between two commands, and the very next upload needs its room.
    fs::write(
        home.path().join("config.toml"),
        "capacity = '12M'\ntrash-for = '0s'",
    )
    .unwrap();
    home.ok(&["upload", "third"]);
}

/// Fills the places of every block with claims of further devices of its owner.
fn crowd(node: &mut Node) {
    node.stop();
    let store = Store::open(node.home.path().join("store"), Options::default()).unwrap();
    for row in store.rows(Keyspace::Blocks, Span::ALL, usize::MAX).unwrap() {
        let other = |number: usize| Claim {
            device: [number as u8; 32],
            ..row.claims[0]
        };
        let write = Write {
            id: row.id,
            body: None,
            claims: (row.claims.len()..MAX_CLAIMS).map(other).collect(),
        };
        store.write(Keyspace::Blocks, vec![write]).unwrap();
    }
    drop(store);
    node.restart();
}

#[test]
fn an_upload_goes_on_when_its_blocks_have_no_place_for_another_device() {
    let mut cluster = Cluster::start(1);
    let first = cluster.client();
    let path = first.noise("file", 1, 100_000);
    first.ok(&["upload", "file"]);
    crowd(&mut cluster.nodes[0]);

    let second = copy_of(&first);
    let stream = second.feed(&["upload", "-", "--name", "file"], &noise(1, 100_000));
    let stream = stream.fails(6, "256 other devices");
    assert!(!stream.stderr.contains("full"), "{}", stream.stderr);
    second.ok(&["upload", path.to_str().unwrap()]);
    for version in ["file@1", "file@2"] {
        assert!(first.run(&["cat", version]).success().stdout == noise(1, 100_000));
    }
}

#[test]
fn a_home_that_is_copied_before_every_upload_goes_on_and_can_free_it_all() {
    let cluster = Cluster::with_flags(1, &["--trash-for", "0"]);
    let mut home = cluster.client();
    for _ in 0..MAX_CLAIMS + 2 {
        let upload = home.feed(&["upload", "-", "--name", "file"], &noise(1, 10_000));
        upload.success();
        home = copy_of(&home);
    }
    assert!(home.run(&["cat", "file"]).success().stdout == noise(1, 10_000));
    home.ok(&["rm", "file"]);
    home.ok(&["prune"]);
    assert_eq!(cluster.status()["blocks"], 0);
}
