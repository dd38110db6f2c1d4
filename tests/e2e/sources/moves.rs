//! What is renamed or unmounted while an upload runs is stored, or makes the version partial.

use super::lease::Lease;
use super::*;
use crate::support::volumes::Volume;

/// Uploads `tree`, and calls `act` while the upload waits to open `held`. A `CACHEDIR.TAG` holds
/// the scan, and any other file holds the reading, while the scan goes on.
fn upload_while(home: &Home, held: &str, act: impl FnOnce()) -> Ran {
    let lease = Lease::take(&home.write(held, b"held"));
    let upload = home.spawn(&["--json", "upload", "tree", "--exclude-caches"]);
    lease.wait_until_wanted();
    act();
    lease.give_up();
    upload.finish()
}

#[test]
fn a_directory_that_is_renamed_during_an_upload_is_stored_under_its_new_name() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    home.write("tree/thesis/chapter", b"precious");
    let ran = upload_while(&home, "tree/m/CACHEDIR.TAG", || {
        fs::rename(home.scratch("tree/thesis"), home.scratch("tree/final")).unwrap();
    });
    let document = ran.fails(0, "going through the source again").json();
    assert_eq!(left_out(&document), ["tree/thesis: vanished"]);
    assert_eq!(document["uploads"][0]["skipped"], 0);
    assert_eq!(home.ok(&["cat", "tree/final/chapter"]), "precious");
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_unmounted_before_it_is_read_makes_the_version_partial() {
    for (held, is_lost) in [
        ("tree/m/CACHEDIR.TAG", true),
        ("tree/m/file", true),
        ("tree/z/file", false),
    ] {
        let cluster = Cluster::start(1);
        let home = cluster.client();
        let disk = Volume::tmpfs(home.scratch("tree/usb"), 1);
        home.write("tree/usb/file", b"precious");
        home.ok(&["upload", "tree"]);

        let mut ran = upload_while(&home, held, || drop(disk));
        if is_lost {
            ran = ran.fails(3, r#""tree/usb": it was unmounted"#);
        } else {
            ran = ran.success();
        }
        assert_eq!(ran.json()["uploads"][0]["skipped"], u64::from(is_lost));
        home.ok(&["forget", "--keep-last", "1", "--yes"]);
        let kept = if is_lost { "tree@1" } else { "tree@2" };
        assert_eq!(home.ok(&["cat", &format!("{kept}/usb/file")]), "precious");
    }
}
