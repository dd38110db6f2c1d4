//! Mounts, subvolumes and the home: what an upload passes over, it names.

use std::fs::File;

use super::*;
use crate::support::volumes::Volume;

/// A FUSE mount of the user `uid` that nobody serves. It hangs until the file that is returned is
/// dropped, and is dead from then on.
fn unserved_fuse(home: &Home, at: &str, uid: u32) -> (Mounted, File) {
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
        .unwrap();
    fs::create_dir_all(home.scratch(at)).unwrap();
    let mut mount = Command::new("mount");
    let options = format!("fd=0,rootmode=40000,user_id={uid},group_id={uid}");
    mount
        .args(["-i", "-t", "fuse", "-o", &options, "unserved"])
        .arg(home.scratch(at));
    Running::reading(mount, device.try_clone().unwrap())
        .finish()
        .success();
    (Mounted(home.scratch(at)), device)
}

#[test]
fn the_home_and_a_store_that_it_links_to_are_left_out_and_named() {
    let home = Home::new();
    home.write("disk/file", b"x");
    fs::create_dir(home.scratch("disk/blocks")).unwrap();
    home.ok(&["upload", "disk/file"]);
    fs::rename(home.path().join("store"), home.scratch("disk/blocks")).unwrap();
    std::os::unix::fs::symlink(home.scratch("disk/blocks"), home.path().join("store")).unwrap();

    let ran = home.run(&["--json", "upload", "..", "--name", "all"]);
    let named = left_out(&ran.fails(0, r#"left out "../home""#).json());
    assert_eq!(named, ["../home: home", "../scratch/disk/blocks: home"]);
    assert_eq!(stored_names(&home, "all/scratch/disk"), ["file"]);
}

#[test]
#[ignore = "needs root, loop devices and btrfs"]
fn subvolumes_that_are_not_stored_are_named_even_when_quiet() {
    let home = Home::new();
    let _pool = Volume::btrfs(home.scratch("pool"), 128);
    run(&home, "btrfs subvolume create pool/live");
    run(&home, "btrfs subvolume create pool/live/nested");
    home.write("pool/live/nested/file", b"x");

    let ran = home.run(&["--json", "upload", "-qx", "pool/live"]);
    let ran = ran.fails(0, r#""pool/live/nested": it is a btrfs subvolume"#);
    assert_eq!(left_out(&ran.json()), ["pool/live/nested: subvolume"]);
    assert!(stored_names(&home, "live/nested").is_empty());
    assert!(left_out(&home.json(&["upload", "pool/live"])).is_empty());
    assert_eq!(stored_names(&home, "live/nested"), ["file"]);

    run(&home, "btrfs subvolume snapshot -r pool/live pool/snapshot");
    for flags in ["-q", "-qx"] {
        let ran = home.run(&["upload", flags, "pool/snapshot"]);
        ran.fails(0, "does not include nested subvolumes");
    }
}

#[test]
#[ignore = "needs root, loop devices and btrfs"]
fn a_snapshot_of_the_home_is_left_out() {
    let home = Home::new();
    let _pool = Volume::btrfs(home.scratch("pool"), 256);
    run(&home, "btrfs subvolume create pool/live");
    home.write("pool/live/file", b"x");
    let upload = |path| home.json(&["--home", "pool/live/dhtfs", "upload", path]);
    assert_eq!(left_out(&upload("pool/live")), ["pool/live/dhtfs: home"]);
    run(&home, "btrfs subvolume snapshot -r pool/live pool/snapshot");
    assert_eq!(
        left_out(&upload("pool/snapshot")),
        ["pool/snapshot/dhtfs: home"]
    );
}

#[test]
#[ignore = "needs root and FUSE"]
fn one_file_system_passes_dead_hung_and_other_users_mounts() {
    let home = Home::new();
    home.write("tree/file", b"x");
    let _memory = Volume::tmpfs(home.scratch("tree/in memory"), 1);
    home.write("tree/in memory/file", b"x");
    let (_dead, _) = unserved_fuse(&home, "tree/dead", 0);
    let _foreign = unserved_fuse(&home, "tree/foreign", 65_534);
    let _hung = unserved_fuse(&home, "tree/hung", 0);

    let ran = home.run(&["--json", "upload", "-x", "tree", "-e", "hung/x"]);
    let ran = ran.fails(0, r#"left out "tree/dead": it is another file system"#);
    let mounts = ["dead", "foreign", "hung", "in memory"];
    assert_eq!(
        left_out(&ran.json()),
        mounts.map(|name| format!("tree/{name}: mount"))
    );
    assert_eq!(
        stored_names(&home, "tree"),
        ["dead", "file", "foreign", "hung", "in memory"]
    );
    assert_eq!(ran.json()["uploads"][0]["files"], 1);

    // Without the flag they are wanted, so it is a problem that they cannot be read.
    let ran = home.run(&["upload", "tree", "--exclude", "/hung/"]);
    ran.fails(3, "tree/dead").fails(3, "tree/foreign");
}

#[test]
#[ignore = "needs FUSE"]
fn a_dhtfs_mount_is_left_out_unless_it_is_the_source() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    home.write("tree/file", b"x");
    fs::create_dir(home.scratch("tree/backups")).unwrap();
    home.ok(&["upload", "tree"]);
    let _unmount = Mounted(home.scratch("tree/backups"));
    let mut mount = home.spawn(&["mount", "tree/backups"]);
    wait_until("it is mounted", || mount.stdout().contains("mounted"));

    for upload in [&["upload", "tree"][..], &["upload", "tree", "-x"]] {
        let document = home.json(upload);
        assert_eq!(left_out(&document), ["tree/backups: dhtfs_mount"]);
        assert_eq!(document["uploads"][0]["files"], 1);
    }
    home.ok(&["upload", "tree/backups/tree/1", "--name", "copy"]);
    assert_eq!(home.ok(&["cat", "copy/file"]), "x");
    mount.signal(Signal::TERM);
    mount.finish().success();
}
