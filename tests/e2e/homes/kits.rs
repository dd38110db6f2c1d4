//! Making a recovery kit in the wrong place, and finding one in other text.

use std::fs;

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
    key(&laptop, &["export", &kit, "--overwrite"], PASSPHRASE).fails(1, "admits members");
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
