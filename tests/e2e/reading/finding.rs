//! `find`, `history`, `du`, and downloads of a part.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::cluster::*;

/// Five versions of `docs`. The report is changed in 2, only its mode in 3, is gone in 4 and back in 5.
fn five_nights() -> Home {
    let home = Home::new();
    home.noise("docs/photo.jpg", 9, 300_000);
    let report = home.noise("docs/tax/Report.pdf", 1, 100_000);
    let upload = || home.ok(&["upload", "docs"]);
    upload();
    home.noise("docs/tax/Report.pdf", 2, 100_000);
    upload();
    fs::set_permissions(&report, fs::Permissions::from_mode(0o600)).unwrap();
    upload();
    fs::remove_file(&report).unwrap();
    upload();
    home.noise("docs/tax/Report.pdf", 3, 50_000);
    upload();
    home
}

/// The values of `keys` in each object of a list.
fn columns(list: &Value, keys: &[&str]) -> Value {
    let row = |it: &Value| keys.iter().map(|key| it[key].clone()).collect::<Value>();
    list.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn find_and_history_lead_to_the_version_that_has_the_file() {
    let home = five_nights();
    home.feed(&["upload", "-", "--name", "dump.pdf"], b"x")
        .success();
    let find = |args: &[&str]| {
        columns(
            &home.json(&[&["find"], args].concat())["matches"],
            &["name", "path", "versions", "bytes"],
        )
    };
    let report = json!(["docs", "tax/Report.pdf", [1, 2, 3, 5], 50_000]);
    assert_eq!(find(&["*.pdf"]), json!([report, ["dump.pdf", ".", [1], 1]]));
    assert_eq!(find(&["-i", "TAX/report.*"]), json!([report]));
    assert_eq!(find(&["report.*"]), json!([]));
    assert_eq!(
        find(&["*.*", "docs@2/tax"]),
        json!([["docs", "tax/Report.pdf", [2], 100_000]])
    );
    assert!(
        home.ok(&["find", "Report.pdf"])
            .ends_with("docs@5/tax/Report.pdf  (in 1..3, 5)")
    );
    home.run(&["find", "[a"]).refuses(2, "unfinished [");
    home.run(&["find", "x", "docs/none"])
        .refuses(4, "in no version");

    let history = |source| {
        columns(
            &home.json(&["history", source])["changes"],
            &["version", "change", "bytes"],
        )
    };
    assert_eq!(
        history("docs/tax/Report.pdf"),
        json!([
            [1, "added", 100_000],
            [2, "modified", 100_000],
            [4, "removed", 100_000],
            [5, "added", 50_000]
        ])
    );
    assert_eq!(
        columns(
            &home.json(&["history", "docs/tax/"])["changes"],
            &["version"]
        ),
        json!([[1], [2], [4], [5]])
    );
    home.run(&["history", "docs/none"])
        .refuses(4, "in no version");

    let added = || {
        columns(
            &home.json(&["versions", "docs", "--added"])["versions"],
            &["added_bytes"],
        )
    };
    for _ in 0..2 {
        assert_eq!(added(), json!([[400_000], [100_000], [0], [0], [50_000]]));
    }
    assert_eq!(
        columns(&home.json(&["ls", "-R", "docs"])["entries"], &["name"]),
        json!([["photo.jpg"], ["tax"], ["tax/Report.pdf"]])
    );
}

#[test]
fn a_download_takes_a_part_and_a_dry_run_writes_nothing() {
    let home = five_nights();
    let dry_run = |flags: &[&str]| {
        columns(
            &home.json(&[&["download", "docs", "out", "-n"], flags].concat())["entries"],
            &["action", "path"],
        )
    };
    assert_eq!(
        dry_run(&["--include", "*.pdf"]),
        json!([["create", "out/tax"], ["create", "out/tax/Report.pdf"]])
    );
    home.run(&["download", "docs", "out", "--include", "*.odt"])
        .refuses(4, "is included");
    home.run(&["download", "docs/photo.jpg", "out", "--exclude", "x"])
        .refuses(2, "not a directory");
    assert!(!home.scratch("out").exists());

    let absolute = home.scratch("docs/tax").canonicalize().unwrap();
    home.ok(&[
        "download",
        "docs@1",
        "out",
        "--include",
        absolute.to_str().unwrap(),
    ]);
    assert_eq!(
        files_under(&home.scratch("out")),
        [home.scratch("out/tax/Report.pdf")]
    );
    assert_eq!(
        dry_run(&[]),
        json!([
            ["create", "out/photo.jpg"],
            ["conflict", "out/tax/Report.pdf"]
        ])
    );
    assert_eq!(
        dry_run(&["--overwrite", "--exclude", "*.jpg"]),
        json!([["replace", "out/tax/Report.pdf"]])
    );
    assert!(fs::read(home.scratch("out/tax/Report.pdf")).unwrap() == noise(1, 100_000));
}

#[test]
fn du_says_what_a_prune_then_releases() {
    let home = Home::new();
    for night in 0..4 {
        // Packs, blocks of their own, and text that shrinks.
        for file in (0..600).filter(|file| night == 0 || file % 4 == night) {
            home.noise(
                format!("docs/{}/{file}", file % 7),
                1000 * night + file,
                7000,
            );
        }
        for file in 0..40 {
            home.noise(
                format!("docs/large/{file}"),
                file + night * (file % 2) * 100,
                300_000,
            );
        }
        home.write(
            "docs/text",
            format!("night {night} ").repeat(200_000).as_bytes(),
        );
        home.ok(&["upload", "docs"]);
    }
    home.ok(&["upload", "docs/large"]);
    home.ok(&["publish", "site", "docs@2/large"]);
    home.ok(&["prune"]);
    let entries = home.json(&["du", "docs@1"]);
    let entry = |name: &str| {
        entries["usage"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == name)
            .unwrap()
    };
    assert!(entry("text")["stored_bytes"].as_u64().unwrap() < 20_000);
    let frees = entry("large")["frees_bytes"].as_u64().unwrap();
    assert!((6_000_000..6_400_000).contains(&frees), "{frees}");

    for (listing, row, target) in [
        (&["du", "docs"][..], 1, "docs@2"),
        (&["du", "docs"], 2, "docs@4"),
        (&["du", "docs"], 0, "docs@1"),
        (&["du"], 1, "large"),
        (&["du"], 0, "docs"),
    ] {
        let said = home.json(listing)["usage"][row]["frees_bytes"]
            .as_u64()
            .unwrap();
        home.ok(&["rm", target]);
        assert!(said > 0);
        assert_eq!(home.json(&["prune"])["bytes"], said, "{target}");
    }
}

/// A ring of two with one copy, of which one node is off, and on which the catalog and the top page of
/// `docs` are in reach. Each of the directories `d0` to `d39` has the file `x`.
pub fn half_out_of_reach() -> (Cluster, Home) {
    let founder = Home::new();
    founder.ok(&["init", "--copies", "1"]);
    let mut cluster = Cluster {
        nodes: vec![Node::start(founder, &[])],
    };
    cluster.add(&[]);
    cluster.wait_settled();
    let home = cluster.client();
    for directory in 0..40 {
        home.noise(format!("docs/d{directory}/x"), directory, 300_000);
    }
    // The top page's place follows from its bytes.
    let top_is_on = |seed| {
        home.noise("docs/salt", seed, 8);
        home.ok(&["upload", "docs"]);
        home.json(&["locate", "docs"])["blocks"][0]["holders"][0] == cluster.nodes[0].id()
    };
    assert!((0..64).any(top_is_on));
    let last = home.json(&["versions"])["versions"]
        .as_array()
        .unwrap()
        .len();
    if last > 1 {
        home.ok(&["forget", "--keep-last", "1"]);
    }
    cluster.nodes[1].kill();
    (cluster, home)
}

#[test]
fn with_a_part_out_of_reach_each_shows_the_rest_and_names_that_part() {
    let (_cluster, home) = half_out_of_reach();
    let run = |args: &[&str]| home.run(&[args, &["--json"]].concat()).fails(5, "");
    let found = run(&["find", "x"]);
    let matches = found.json()["matches"].as_array().unwrap().clone();
    let is_found = |d: &u64| matches.iter().any(|it| it["path"] == format!("d{d}/x"));
    let (near, far): (Vec<u64>, Vec<u64>) = (0..40).partition(is_found);
    assert!(!near.is_empty() && !far.is_empty());
    let [listed, usage, preview] = [
        &["ls", "-R", "docs"][..],
        &["du"],
        &["download", "-n", "docs", "out"],
    ]
    .map(run);
    for ran in [&found, &listed, &usage, &preview] {
        let named: Vec<u64> = (0..40)
            .filter(|d| ran.stderr.contains(&format!("d{d}\"")))
            .collect();
        assert_eq!(named, far, "{}", ran.stderr);
    }
    assert_eq!(
        listed.json()["entries"].as_array().unwrap().len(),
        41 + near.len()
    );
    assert!(usage.json()["usage"][0]["stored_bytes"].as_u64().unwrap() > 0);
    let path = format!("docs/d{}/x", far[0]);
    assert!(run(&["history", &path]).stderr.contains(&path[4..]));
}

#[test]
fn nothing_is_overwritten_that_a_dry_run_hid_or_a_mistaken_exclude_was_to_protect() {
    let home = five_nights();
    home.ok(&["download", "docs", "out"]);
    let edited = home.write("out/tax/Report.pdf", b"new work");
    for pattern in ["docs/tax", "out/tax/*.pdf"] {
        home.run(&["download", "docs", "out", "--overwrite", "-e", pattern])
            .refuses(2, "can match nothing");
    }
    home.run(&["download", "docs", "out", "-i", "*.jpg", "-i", "taxes/*"])
        .fails(0, "can match nothing");
    home.ok(&["download", "docs", "out", "--overwrite", "-e", "/tax/*.pdf"]);
    assert_eq!(fs::read(&edited).unwrap(), b"new work");

    let dry_run = |args: &[&str]| {
        columns(
            &home.json(&[&["download", "-n"], args].concat())["entries"],
            &["action", "path"],
        )
    };
    home.write("file", b"precious");
    assert_eq!(
        dry_run(&["docs/tax", "file"]),
        json!([["conflict", "file"]])
    );
    assert_eq!(
        dry_run(&["docs/tax", "file", "--overwrite"]),
        json!([["replace", "file"], ["create", "file/Report.pdf"]])
    );
    assert_eq!(
        dry_run(&["docs/photo.jpg", "out", "--overwrite"]),
        json!([["conflict", "out"]])
    );
    home.write("other/Report.pdf/inner", b"");
    assert_eq!(
        dry_run(&["docs/tax", "other", "--overwrite"]),
        json!([["conflict", "other/Report.pdf"]])
    );

    fs::set_permissions(home.scratch("out"), fs::Permissions::from_mode(0o700)).unwrap();
    home.ok(&["download", "docs", "out", "--overwrite", "-i", "/photo.jpg"]);
}

#[test]
fn two_hosts_make_no_history_of_their_differences_and_a_printed_source_is_the_right_one() {
    let home = Home::new();
    home.write("a/f", b"right");
    home.write("b/g", b"");
    for host in ["a", "b", "a", "b"] {
        home.ok(&["upload", host, "--name", "docs", "--host", host]);
    }
    assert_eq!(
        columns(
            &home.json(&["history", "docs/f"])["changes"],
            &["version", "change"]
        ),
        json!([[1, "added"]])
    );
    home.write("docs@1/f", b"wrong");
    home.ok(&["upload", "docs@1"]);
    for line in [
        home.ok(&["history", "docs/f"]),
        home.ok(&["find", "f", "docs@01"]),
    ] {
        assert_eq!(home.ok(&["cat", line.rsplit(' ').next().unwrap()]), "right");
    }
}
