//! The tickets of a founder that is restored from a copy or a snapshot.

use std::fs;
use std::process::Command;

use super::cp;
use crate::support::cluster::*;
use crate::support::volumes::Volume;

fn join(ticket: &str) -> Ran {
    Home::new().run(&["join", ticket])
}

fn run(program: &str, args: &[&str], home: &Home) {
    let mut command = Command::new(program);
    command.args(args).current_dir(home.scratch(""));
    Running::start(command, None).finish().success();
}

#[test]
fn a_founder_restored_from_a_copy_has_its_open_tickets_void() {
    let mut cluster = Cluster::start(1);
    for (round, (flags, is_in_place)) in [("-a", false), ("-a", true), ("-al", false)]
        .into_iter()
        .enumerate()
    {
        let (spent, unused) = (cluster.invite(&[]), cluster.invite(&[]));
        let founder = &mut cluster.nodes[0];
        let keys = founder.home.path().join("keys");
        let copy = founder.home.scratch(format!("copy{round}"));
        let (home, last_run) = (founder.home.path(), founder.home.scratch("last-run"));
        fs::copy(home.join("last-run"), &last_run).unwrap();
        cp(flags, &keys, &copy);
        join(&spent).success();
        founder.stop();
        fs::copy(last_run, home.join("last-run")).unwrap();
        if is_in_place {
            cp("-a", &copy, &keys);
        } else {
            fs::remove_dir_all(&keys).unwrap();
            fs::rename(copy, keys).unwrap();
        }
        founder.restart();
        join(&spent).fails(7, "void");
        if !is_in_place {
            join(&unused).fails(7, "void");
        }
        join(&cluster.invite(&[])).success();
    }
}

#[test]
fn a_ticket_outlasts_chmod_a_crash_and_other_admissions() {
    let mut cluster = Cluster::start(2);
    let ticket = cluster.invite(&["--client", "--uses", "2"]);
    join(&ticket).success();
    cluster.client();
    let founder = &mut cluster.nodes[0];
    run("chmod", &["-R", "go-rwx", "../home"], &founder.home);
    founder.restart();
    join(&ticket).success();
    join(&ticket).fails(7, "spent");
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn a_btrfs_snapshot_of_a_founder_has_its_open_tickets_void() {
    let home = Home::new();
    let volume = Volume::btrfs(home.scratch("disk"), 128);
    run("btrfs", &["subvolume", "create", "disk/live"], &home);
    std::os::unix::fs::symlink(volume.join("live"), home.path()).unwrap();
    let mut founder = Node::start(home, &[]);
    let ticket = founder.home.ok(&["invite"]);
    let snapshot = ["subvolume", "snapshot", "disk/live", "disk/old"];
    run("btrfs", &snapshot, &founder.home);
    join(&ticket).success();
    founder.stop();
    fs::rename(volume.join("live"), volume.join("lost")).unwrap();
    fs::rename(volume.join("old"), volume.join("live")).unwrap();
    founder.restart();
    join(&ticket).fails(7, "void");
}

#[test]
#[ignore = "needs root"]
fn the_ring_tells_a_founder_that_its_whole_disk_was_rolled_back() {
    let (home, images) = (Home::new(), Home::new());
    let point = home.path();
    let point = point.to_str().unwrap();
    fs::File::create(images.scratch("disk"))
        .and_then(|image| image.set_len(32 << 20))
        .unwrap();
    run("mkfs.ext4", &["-q", "-I256", "disk"], &images);
    // Dropping this unmounts whatever is on top, so a test that fails leaves no loop device.
    let _beneath = Volume::tmpfs(point, 1);
    let mount = || run("mount", &["-o", "loop", "disk", point], &images);
    mount();
    let mut cluster = Cluster {
        nodes: vec![Node::start(home, &[])],
    };
    cluster.add(&[]);
    let ticket = cluster.invite(&["--client"]);
    let mut offline_copy = |from, to| {
        cluster.nodes[0].stop();
        // Another test's `ip netns exec` may keep a copy of the mount, and with it the loop device
        // and its cache. So the disk is synced here, and its image replaced by a new file.
        run("sync", &["-f", point], &images);
        run("umount", &[point], &images);
        fs::copy(images.scratch(from), images.scratch("next")).unwrap();
        fs::rename(images.scratch("next"), images.scratch(to)).unwrap();
        mount();
        cluster.nodes[0].restart();
        cluster.wait_settled();
    };
    offline_copy("disk", "snapshot");
    join(&ticket).success();
    offline_copy("snapshot", "disk");
    let fresh = cluster.invite(&["--client"]);
    join(&ticket).fails(7, "void");
    join(&fresh).success();
    wait_until("the founder says why", || {
        cluster.nodes[0].log().contains("was restored")
    });
    run("umount", &["-l", point], &images);
}
