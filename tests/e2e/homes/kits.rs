//! Making a recovery kit in the wrong place, and finding one in other text.

use std::fs;
use std::os::unix::fs::symlink;

use super::{PASSPHRASE, export, key, store};
use crate::support::cluster::*;
use crate::support::volumes::Volume;

#[test]
fn a_kit_from_the_wrong_home_says_so_and_replaces_no_other() {
    let (right, wrong) = (Home::new(), Home::new());
    store(&right);
    let kit = export(&right);
    let good = fs::read(&kit).unwrap();
    let replace = ["export", &kit, "--overwrite"];

    key(&wrong, &replace, PASSPHRASE).refuses(1, "would be new");
    assert!(!wrong.path().exists());
    let ran = key(&wrong, &["export", "own", "-q", "--json"], PASSPHRASE).fails(0, "is new");
    assert_eq!(ran.json()["new_owner"], true);
    key(&wrong, &["export", "again"], PASSPHRASE).fails(0, "nothing stored");
    key(&wrong, &replace, PASSPHRASE).fails(1, "another owner");
    key(&wrong, &replace, "other").fails(1, "does not open");
    assert_eq!(fs::read(&kit).unwrap(), good);
    fs::write(&kit, &good[..100]).unwrap();
    key(&wrong, &replace, PASSPHRASE).fails(1, "damaged");
    fs::write(&kit, &good).unwrap();

    for passphrase in [PASSPHRASE, "changed"] {
        let ran = key(&right, &replace, passphrase).success();
        assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
    }
    key(&Home::new(), &["import", &kit], "changed").success();
}

#[test]
fn a_kit_without_the_authority_does_not_replace_one_with_it() {
    let cluster = Cluster::start(1);
    let (kit, laptop) = (export(&cluster.nodes[0].home), cluster.client());
    key(&laptop, &["import", &kit], PASSPHRASE).success();
    for passphrase in [PASSPHRASE, "changed"] {
        key(&laptop, &["export", &kit, "--overwrite"], passphrase).fails(1, "admits members");
    }
    let own = export(&laptop);
    key(&laptop, &["export", &own, "--overwrite"], "changed").success();
}

#[test]
fn an_export_replaces_nothing_that_may_hold_more_than_its_own_kit() {
    let home = Home::new();
    store(&home);
    let own = fs::read_to_string(export(&home)).unwrap();
    let other = fs::read_to_string(export(&Home::new())).unwrap();
    let replace = ["export", "old", "--overwrite"];
    for (old, cause) in [
        (format!("My PIN is 1234.\n{own}").into(), "more than a kit"),
        (format!("{own}{}", &other[..200]).into(), "more than a kit"),
        (other[..200].into(), "damaged"),
        (other[73..].into(), "encoded"),
        (noise(1, 500), "binary"),
        (("\n".repeat(5 << 20) + &other).into(), "too large"),
    ] {
        let path = home.write("old", &old);
        key(&home, &replace, PASSPHRASE).refuses(1, cause);
        assert!(fs::read(path).unwrap() == old);
    }
    home.write("old", b"the kit goes here\n");
    key(&home, &replace, PASSPHRASE).success();
}

#[test]
fn an_export_goes_through_symlinks_or_to_stdout() {
    let home = Home::new();
    store(&home);
    let target = home.write("stick/kit", b"");
    fs::remove_file(&target).unwrap();
    symlink("kit", home.scratch("stick/link")).unwrap();
    symlink("stick/link", home.scratch("link")).unwrap();
    let mut last = Vec::new();
    for _ in 0..2 {
        key(&home, &["export", "link", "--overwrite"], PASSPHRASE).success();
        assert!(home.scratch("link").is_symlink());
        assert_ne!(fs::read(&target).unwrap(), last);
        last = fs::read(&target).unwrap();
    }

    let text = key(&home, &["export", "-"], PASSPHRASE).success().stdout;
    let json = key(&home, &["export", "-", "--json"], PASSPHRASE).json();
    assert!(!home.scratch("-").exists());
    for kit in [text, json["kit"].as_str().unwrap().into()] {
        let bare = Home::new();
        let mut import = bare.command(&["key", "import", "-"]);
        import.env("DHTFS_PASSPHRASE", PASSPHRASE);
        Running::start(import, Some(kit)).finish().success();
    }
}

#[test]
fn an_export_in_a_new_home_stands_in_the_way_of_no_import_or_join() {
    let cluster = Cluster::start(1);
    let founder = &cluster.nodes[0].home;
    store(founder);
    let kit = export(founder);
    for joins in [false, true] {
        let home = Home::new();
        export(&home);
        if joins {
            let ran = home.run(&["join", &cluster.invite(&["--client"])]);
            assert_eq!(ran.success().stderr, "");
        }
        key(&home, &["import", &kit], PASSPHRASE).fails(0, "is moved to");
        assert_eq!(home.ok(&["cat", "file"]), "bytes");
    }
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 1);

    let used = Home::new();
    store(&used);
    key(&used, &["import", &kit], PASSPHRASE).refuses(2, "another owner");
}

#[test]
fn a_kit_a_ticket_and_a_link_are_found_in_a_mail() {
    let mail = |text: &str| {
        let quoted: String = text.lines().map(|line| format!("> {line}\r\n")).collect();
        format!("On 21/12, Ann wrote:\r\n> keep this for dhtfs\r\n{quoted}> see you\r\n\r\nThanks")
    };
    let cluster = Cluster::start(1);
    let (founder, home) = (&cluster.nodes[0].home, Home::new());
    founder.write("file", b"bytes");
    let link = founder.ok(&["upload", "file"]);
    let kit = fs::read_to_string(export(founder)).unwrap();

    home.ok(&["join", &mail(&cluster.invite(&["--client"]))]);
    assert_eq!(home.ok(&["cat", &mail(&link)]), "bytes");
    home.write("kit", mail(&kit).as_bytes());
    key(&home, &["import", "kit"], PASSPHRASE).success();
    assert_eq!(home.ok(&["cat", "file"]), "bytes");

    let other = fs::read_to_string(export(&Home::new())).unwrap();
    home.write("both", (kit + &other).as_bytes());
    key(&home, &["import", "both"], PASSPHRASE).refuses(2, "more than one");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn a_kit_is_written_to_an_exfat_stick() {
    let home = Home::new();
    store(&home);
    let stick = Volume::exfat(home.scratch("stick"), 8);
    key(&home, &["export", "stick/kit"], PASSPHRASE).success();
    key(&home, &["export", "stick/KIT"], PASSPHRASE).fails(1, "--overwrite");
    key(&home, &["export", "stick/kit", "--overwrite"], PASSPHRASE).success();
    let kit = stick.join("kit");
    key(&Home::new(), &["import", kit.to_str().unwrap()], PASSPHRASE).success();
    assert_eq!(files_under(stick.path()), [kit]);
}
