//! Published links: following, moving and withdrawing them, and what they keep from prune.

use std::fs;

use crate::support::cluster::*;

const NO_GRACE: &[&str] = &["--trash-for", "0s"];

/// Uploads a tree under `name` whose `page` holds `text`, and returns its link.
fn upload_site(home: &Home, name: &str, text: &str) -> String {
    home.write("site/page", text.as_bytes());
    home.noise("site/sub/large", text.len() as u64, 100_000);
    home.ok(&["upload", "site", "--name", name])
}

fn released(home: &Home) -> u64 {
    home.json(&["prune"])["blocks"].as_u64().unwrap()
}

#[test]
fn another_member_follows_a_link_across_an_update_with_one_holder_down() {
    let mut cluster = Cluster::start(3);
    let (owner, reader, newcomer) = (cluster.client(), cluster.client(), cluster.client());
    let first = upload_site(&owner, "site", "one");
    let link = owner.ok(&["publish", "news", "site"]);
    let page = format!("{link}/page");
    assert_eq!(reader.ok(&["cat", &page]), "one");

    cluster.nodes[2].kill();
    upload_site(&owner, "site", "second");
    assert_eq!(owner.ok(&["publish", "news", "site"]), link);
    let ran = reader.run(&["cat", &page]).success();
    assert_eq!((ran.text().as_str(), ran.stderr.as_str()), ("second", ""));
    assert!(
        reader
            .ok(&["ls", &format!("{link}/sub")])
            .ends_with("large")
    );
    assert!(reader.ok(&["diff", &first, &link]).contains("M page"));
    assert_eq!(reader.json(&["check", &link])["ok"], true);
    assert!(reader.json(&["locate", &link])["blocks"][2].is_object());
    reader.ok(&["download", &link, "copy"]);
    assert_eq!(fs::read(reader.scratch("copy/page")).unwrap(), b"second");

    // Only the node that missed the update is left.
    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    cluster.nodes[2].restart();
    let ran = newcomer
        .run(&["cat", &page])
        .fails(0, "to be sure that publication 1");
    assert_eq!(ran.text(), "one");
    let ran = reader.run(&["ls", &link]).fails(5, "publication 2");
    assert_eq!(ran.text(), "");
    owner
        .run(&["publish", "news", &first])
        .fails(6, "too few holders");
}

#[test]
fn a_label_keeps_its_target_from_every_devices_prune_until_it_moves() {
    let cluster = Cluster::with_flags(1, NO_GRACE);
    let (author, owner, laptop) = (cluster.client(), cluster.client(), Home::new());
    let theirs = upload_site(&author, "site", "theirs");
    let link = owner.ok(&["publish", "news", &theirs]);
    assert_ne!(author.ok(&["publish", "news", "site/page"]), link);
    let kit = owner.scratch("kit");
    for (home, verb) in [(&owner, "export"), (&laptop, "import")] {
        let mut command = home.command(&["key", verb, kit.to_str().unwrap()]);
        command.env("DHTFS_PASSPHRASE", "a passphrase");
        Running::start(command, None).finish().success();
    }
    author.ok(&["rm", "site"]);
    assert_eq!(released(&author), 3);
    assert_eq!((released(&laptop), released(&owner)), (0, 0));
    assert_eq!(cluster.status()["nodes"][0]["blocks"], 4);
    assert_eq!(laptop.json(&["check", "--read-data"])["blocks"], 3);
    assert_eq!(owner.ok(&["ls"]), "");

    upload_site(&laptop, "mine", "my own");
    assert_eq!(laptop.ok(&["publish", "news", "mine"]), link);
    laptop.ok(&["rm", "mine"]);
    assert_eq!(released(&owner), 3);
    assert_eq!(author.ok(&["cat", &format!("{link}/page")]), "my own");
    let labels = owner.json(&["publish", "--list"])["labels"].clone();
    assert_eq!(
        (&labels[0]["link"], &labels[0]["number"]),
        (&link.as_str().into(), &2.into())
    );

    owner.ok(&["publish", "--withdraw", "news"]);
    author.run(&["ls", &link]).refuses(4, "withdrawn");
    assert_eq!(laptop.ok(&["publish", "--list"]), "");
    assert_eq!(released(&laptop), 3);
    laptop
        .run(&["publish", "--withdraw", "news"])
        .refuses(4, "news");
    upload_site(&owner, "again", "back again");
    assert_eq!(owner.json(&["publish", "news", "again/page"])["number"], 4);
    assert_eq!(author.ok(&["cat", &link]), "back again");
}

#[test]
fn any_file_or_directory_inside_a_version_can_be_published_alone() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let files = [
        ("empty", vec![]),
        ("hole", vec![0; 100_000]),
        ("chunk", noise(1, 10_000)),
        ("pages", noise(2, 5 << 20)),
    ];
    for (name, bytes) in &files {
        home.write(format!("tree/{name}"), bytes);
    }
    fs::create_dir(home.scratch("tree/nothing")).unwrap();
    std::os::unix::fs::symlink("empty", home.scratch("tree/symlink")).unwrap();
    home.ok(&["upload", "tree"]);
    for (name, bytes) in &files {
        let link = home.ok(&["publish", name, &format!("tree/{name}")]);
        assert!(
            home.run(&["cat", &link]).success().stdout == *bytes,
            "{name}"
        );
    }
    let link = home.ok(&["publish", "nothing", "tree/nothing"]);
    assert_eq!(home.ok(&["ls", &link]), "");
    home.run(&["publish", "x", "tree/symlink"])
        .refuses(2, "file or a directory");
    home.run(&["publish", &link, "tree"])
        .refuses(2, "looks like a link");
    home.run(&["publish", "x", "absent"]).refuses(4, "absent");
    let elsewhere = Cluster::start(1);
    elsewhere
        .client()
        .run(&["ls", &link])
        .refuses(4, "nothing is published");
}
