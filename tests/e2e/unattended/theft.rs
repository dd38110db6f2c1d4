//! A thief with all that a locked founder's home holds.

use dhtfs_certs::{Authority, Revocation};
use dhtfs_client::simulation::{Junk, Thief};
use dhtfs_client::{Client, ErrorKind, Version};
use jiff::{SignedDuration, Timestamp};

use super::*;

/// Tries all that needs a key which the home lacks, with the keys that it has in their place.
fn try_to_destroy(client: &Client, thief: &Thief, cluster: &Cluster, good: &[Version]) {
    let selection = good[0].clone().into();
    let refusals = [
        client.remove(good).err(),
        client.prune(false, &()).err(),
        client.publish("site", &selection, &()).err(),
        client.withdraw("site").err(),
        client.retire_device(&good[0].device().to_string()).err(),
    ];
    assert_eq!(
        refusals.map(|error| error.map(|it| it.kind())),
        [Some(ErrorKind::NotAllowed); 5]
    );
    assert_eq!(thief.release_everything().unwrap(), 0);
    assert!(thief.grant_itself_rights().is_err());
    thief.pose_as_owner().unwrap();

    let ring = client.ring();
    let pretender = Authority::new(credentials(&cluster.nodes[0].home).key().clone());
    for node in &cluster.nodes[1..] {
        let answers = ring.revoke(
            ring.members(),
            Revocation::new(&pretender, credentials(&node.home).id()),
        );
        assert!(answers.iter().all(Result::is_err), "{answers:?}");
    }
    ring.set_copies(&pretender, 1);
    assert_eq!(cluster.nodes[1].home.json(&["ring"])["copies"], 3);
}

/// Signs all that a locked device can, as falsely as it can.
fn forge(thief: &Thief, like: &Version) {
    let last = thief.last_number();
    thief.cancel((1..=last).collect()).unwrap();
    thief.unpin(1, like).unwrap();
    for kind in [0, 1, 2, 6, 7, 200] {
        thief.scribble(kind, b"\xff\xff").unwrap();
    }
    let junk = (0..1000).map(|n: u64| Junk {
        like,
        number: last + 1 + n,
        counter: [n % 5, like.counter() + 1 + n, u64::MAX - n][n as usize % 3],
        time: Timestamp::now() + SignedDuration::from_hours((n as i64 - 500) * 24),
        content: n.is_multiple_of(20).then(|| noise(5000 + n, 50_000)),
    });
    thief.add(junk.collect()).unwrap();
}

#[test]
fn every_good_version_outlasts_a_thief_and_the_junks_space_returns() {
    let mut cluster = Cluster::with_flags(3, &["--trash-for", "0"]);
    let home = &cluster.nodes[0].home;
    let back_up = |night| {
        write_docs(home, night);
        home.ok(&["upload", "docs", "--format", "2"]);
    };
    back_up(1);
    let link = home.ok(&["publish", "site", "docs/diary"]);
    let kit = lock(home);
    let owner = Home::new();
    with_passphrase(&owner, &["key", "import", &kit]).success();
    let tidy = || {
        let forgotten = owner
            .run(&["forget", "--keep-last", "3", "--keep-daily", "2"])
            .success();
        owner.ok(&["prune"]);
        forgotten.stderr
    };
    (2..=4).for_each(back_up);
    tidy();
    // These two are still pending when the thief comes.
    (5..=6).for_each(back_up);
    let bytes = |cluster: &Cluster| cluster.status()["nodes"][0]["bytes"].as_u64().unwrap();
    let before = bytes(&cluster);

    let client = Client::open(home.path()).unwrap();
    let good = client.versions(None).unwrap();
    let thief = Thief::new(&client).unwrap();
    let device = thief.device().to_string();
    try_to_destroy(&client, &thief, &cluster, &good);
    forge(&thief, &good[good.len() - 1]);
    assert!(bytes(&cluster) > before + 2_000_000);

    // It retires the others while they are off. They come back with all that they had.
    for node in &mut cluster.nodes[1..] {
        node.kill();
    }
    for node in &cluster.nodes[1..] {
        wait_until("it is retired", || {
            client.ring().retire(node.id().parse().unwrap()).is_ok()
        });
    }
    for node in &mut cluster.nodes[1..] {
        node.restart();
    }
    cluster.wait_replicated();

    let assert_restorable = || {
        for version in &good {
            let source = format!(
                "docs@{}-{}",
                version.counter(),
                &version.id().to_string()[32..40]
            );
            owner.ok(&["check", "--read-data", &source]);
            let diary = owner
                .run(&["cat", &format!("{source}/diary")])
                .success()
                .stdout;
            assert!(diary == noise(1000 + version.counter(), 5000));
        }
        assert!(owner.run(&["cat", &link]).success().stdout == noise(1001, 5000));
    };
    let warnings = tidy();
    for words in [
        "only a thief",
        "number twice",
        "out of order",
        "not yet come",
        "far above",
        "1002 versions",
    ] {
        assert!(warnings.contains(words), "{warnings}");
    }
    assert_restorable();
    // Most of the junk has the last good root under another key, and must not pass for that tree.
    let found = owner.run(&["--json", "find", "diary", "docs"]).json();
    assert_eq!(
        found["matches"][0]["versions"].as_array().unwrap().len(),
        good.len()
    );
    cluster.nodes[0]
        .home
        .run(&["upload", "docs"])
        .refuses(7, "needs the recovery kit once");

    let last_good = format!("docs@6-{}", &good[good.len() - 1].id().to_string()[32..40]);
    let retired = owner.json(&["devices", "retire", &device, "--last-good", &last_good]);
    assert_eq!(retired["removed"].as_array().unwrap().len(), 1000);
    let late = Junk {
        like: &good[0],
        number: 5000,
        counter: 7,
        time: Timestamp::now(),
        content: Some(noise(1, 500_000)),
    };
    thief.add(vec![late]).unwrap();
    tidy();
    assert_eq!(versions(&owner).len(), good.len());
    assert!(bytes(&cluster) <= before);

    // The thief's own node takes its copies along.
    cluster.nodes[0].kill();
    assert_restorable();
    let next = owner
        .feed(&["upload", "-", "--name", "docs", "--json"], b"new")
        .success()
        .json();
    assert!(next["uploads"][0]["version"].as_u64().unwrap() < 2000);
}

#[test]
fn junk_under_used_numbers_or_from_after_an_unfinished_shutting_out_is_never_accepted() {
    let mut cluster = Cluster::start(3);
    let home = cluster.client();
    write_docs(&home, 0);
    home.ok(&["upload", "docs"]);
    let kit = lock(&home);
    let owner = Home::new();
    with_passphrase(&owner, &["key", "import", &kit]).success();
    for _ in 0..2 {
        home.ok(&["upload", "docs"]);
    }
    owner.ok(&["forget", "--keep-last", "9"]);
    let client = Client::open(home.path()).unwrap();
    let good = client.versions(None).unwrap();
    let thief = Thief::new(&client).unwrap();
    let junk = |number, counter| Junk {
        like: &good[2],
        number,
        counter,
        time: Timestamp::now(),
        content: Some(noise(counter, 200_000)),
    };
    thief.add(vec![junk(1, 4), junk(1, 5)]).unwrap();

    cluster.nodes[2].kill();
    let retire = [
        "devices",
        "retire",
        &thief.device().to_string(),
        "--last-good",
        "docs@3",
    ];
    owner.run(&retire).fails(0, "can still add versions");
    thief.add(vec![junk(50, 6), junk(51, 7)]).unwrap();
    owner
        .run(&["forget", "--accept", "--keep-last", "3"])
        .fails(0, "4 versions");
    assert_eq!(versions(&owner).len(), 7);
}

#[test]
fn accepting_one_hosts_versions_leaves_anothers_pending() {
    let home = Home::new();
    let upload_both = |seed| {
        home.noise("dump", seed, 50_000);
        for host in ["laptop", "desktop"] {
            home.ok(&["upload", "dump", "--host", host]);
        }
    };
    upload_both(1);
    let kit = lock(&home);
    upload_both(2);
    with_passphrase(
        &home,
        &["forget", "--accept", "--host", "laptop", "--kit", &kit],
    )
    .success();
    let pending: Vec<_> = versions(&home)
        .iter()
        .filter(|it| it["pending"] == true)
        .map(|it| it["host"].clone())
        .collect();
    assert_eq!(pending, ["desktop"]);
}
