//! Fixtures of a locked home, with a job, packs, pins, and every ruling on its devices.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use dhtfs_rpc::load_state;
use dhtfs_storage::BlockId;
use serde_json::{Value, json};

use super::fixture::*;
use crate::support::cluster::*;

const JOB: &str = r#"
[jobs.dump]
command = ["echo", "a dump"]
host = "fixture"
every = "1d"
check = "50%"
"#;

/// The files of a version: all small enough to be packed, and one of them new each night.
fn files(night: u64) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::from([("diary".into(), stream(&format!("night {night}"), 500))]);
    for number in 0..24 {
        let name = format!("noise/{number}");
        files.insert(name.clone().into(), stream(&name, 129 + 300 * number));
        let text = format!("line {number}\n").repeat(5000);
        files.insert(format!("text/{number}").into(), text.into_bytes());
    }
    files
}

#[track_caller]
pub fn assert_is_night(restored: &Path, night: u64) {
    let read = |path: PathBuf| {
        let bytes = fs::read(&path).unwrap();
        (path.strip_prefix(restored).unwrap().to_owned(), bytes)
    };
    let found = BTreeMap::from_iter(files_under(restored).into_iter().map(read));
    assert!(found == files(night), "night {night} has other bytes");
}

fn make(fixture: &Path) {
    let home = found_ring(JOB);
    let back_up = |night| {
        for (path, bytes) in files(night) {
            home.write(Path::new("docs").join(path), &bytes);
        }
        // So small a tree is pinned only if the format is named.
        home.ok(&["upload", "docs", "--host", "fixture", "--format", "2"]);
        let lists = files_under(&home.path().join("cache/trees"));
        assert!(
            lists
                .iter()
                .any(|it| it.extension().is_some_and(|it| it == "blocks"))
        );
    };
    let kit = fixture.join("kit.txt");
    let kit = kit.to_str().unwrap();
    let with_kit = |args: &[&str]| with_passphrase(&home, &[args, &["--kit", kit]].concat());
    fs::create_dir_all(fixture).unwrap();

    back_up(1);
    home.ok(&["ring", "set", "--copies", "2"]);
    home.ok(&["run", "dump"]);
    home.ok(&["status", "--dismiss", "dump"]);
    with_passphrase(&home, &["key", "export", kit]);
    with_passphrase(&home, &["key", "lock", kit]);
    back_up(2);
    with_kit(&["forget", "--accept"]);
    // The fourth night's is taken for a thief's.
    back_up(3);
    back_up(4);
    let devices = home.json(&["devices"])["devices"].take();
    let this = (devices.as_array().unwrap().iter()).find(|it| it["this"] == true);
    let device = this.unwrap()["id"].as_str().unwrap();
    with_kit(&["devices", "retire", device, "--last-good", "docs@3"]);
    with_kit(&["forget", "--accept"]);
    with_kit(&["prune"]);
    with_passphrase(&home, &["key", "lock", kit]);
    back_up(5);
    save(&home, fixture);
}

#[track_caller]
fn assert_is_whole(home: &Home) {
    for night in [1, 2, 3, 5] {
        let into = Home::new();
        let restored = into.scratch("docs");
        home.ok(&[
            "download",
            &format!("docs@{night}"),
            restored.to_str().unwrap(),
        ]);
        assert_is_night(&restored, night);
    }
    home.run(&["ls", "docs@4"]).fails(4, "no version");
    assert_eq!(home.ok(&["cat", "dump"]), "a dump");
    assert_eq!(home.json(&["check", "--read-data"])["ok"], true);
}

fn assert_is_read(fixture: &Path) {
    let home = open(fixture);
    // A home makes these anew if it cannot read them, so no command would show that.
    let state = |name| home.path().join(name);
    let safety = load_state::<dhtfs_node::SafetyState>(&state("safety"));
    assert_ne!(safety.unwrap().unwrap(), Default::default());
    let network = load_state::<dhtfs_home::NetworkSettings>(&state("last-run.network"));
    assert_eq!(network.unwrap().unwrap().name, "fixture");
    let cursors = load_state::<BTreeMap<BlockId, u64>>(&state("checked"));
    assert_eq!(cursors.unwrap().unwrap().len(), 1);

    assert_is_whole(&home);
    let of_each = |list: &Value, field: &str| {
        let items = list.as_array().unwrap().iter();
        Value::from_iter(items.map(|it| it[field].clone()))
    };
    let versions = home.json(&["versions", "docs"])["versions"].take();
    assert_eq!(
        of_each(&versions, "pending"),
        json!([false, false, false, true])
    );
    let devices = home.json(&["devices"])["devices"].take();
    let shut_out = of_each(&devices, "shut_out");
    assert_eq!(
        shut_out
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| **it == true)
            .count(),
        1
    );
    assert_eq!(home.json(&["jobs"])["jobs"][0]["last"]["result"], "success");
    let status = home.json(&["status"]);
    assert_eq!(
        (&status["copies"], &status["locked"]),
        (&json!(2), &json!(true))
    );
    assert_eq!(
        of_each(&status["backups"], "dismissed"),
        json!([false, true])
    );
    home.run(&["rm", "docs@1"]).fails(7, "locked");

    // The kit unlocks it, and a prune then leaves what the listed versions have inherited.
    let kit = fixture.join("kit.txt");
    with_passphrase(&home, &["key", "unlock", kit.to_str().unwrap()]);
    home.ok(&["prune"]);
    assert_is_whole(&home);
}

#[test]
fn a_locked_home_in_format_2_opens_whole() {
    assert_is_read(&released("format-2-locked"));
}

#[test]
fn a_locked_home_in_todays_format_would_make_a_fixture() {
    let scratch = Home::new();
    let fixture = new_fixture(&scratch, "-locked");
    make(&fixture);
    assert_is_read(&fixture);
}
