//! Locking and unlocking a home, and using the kit for one run.

use std::path::Path;

use dhtfs_certs::Keyring;

use super::*;

/// The owner's secret and the authority's key of an unlocked founder.
fn secrets(home: &Home) -> [[u8; 32]; 2] {
    let authority = Keyring::new(home.path().join("keys"))
        .authority()
        .unwrap()
        .unwrap();
    [
        dhtfs_rpc::load_state(&home.path().join("keys/owner"))
            .unwrap()
            .unwrap(),
        *authority.key().seed(),
    ]
}

fn holds_any(directory: &Path, secrets: &[[u8; 32]]) -> bool {
    let holds = |bytes: Vec<u8>| {
        bytes
            .windows(32)
            .any(|it| secrets.iter().any(|secret| secret == it))
    };
    files_under(directory).iter().flat_map(fs::read).any(holds)
}

fn pending(home: &Home) -> usize {
    versions(home)
        .iter()
        .filter(|it| it["pending"] == true)
        .count()
}

#[test]
fn a_locked_home_uploads_and_reads_and_needs_the_kit_for_all_else() {
    let cluster = Cluster::with_flags(2, &["--trash-for", "0"]);
    let home = &cluster.nodes[0].home;
    write_docs(home, 0);
    home.ok(&["upload", "docs"]);
    let secrets = secrets(home);
    assert!(holds_any(&home.path(), &secrets));
    let early_ticket = cluster.invite(&["--client"]);
    let kit = lock(home);
    assert!(!holds_any(&home.path(), &secrets));
    assert_eq!(
        with_passphrase(home, &["key", "lock", &kit])
            .success()
            .text(),
        "locked already"
    );
    Home::new().run(&["join", &early_ticket]).fails(7, "");

    write_docs(home, 1);
    let uploaded = home.run(&["upload", "docs", "--format", "2"]).success();
    assert!(!uploaded.stderr.contains("device"), "{}", uploaded.stderr);
    assert!(home.run(&["cat", "docs/diary"]).success().stdout == noise(1001, 5000));
    let friend = cluster.nodes[1].id();
    let device = versions(home)[1]["device"].as_str().unwrap().to_owned();
    for args in [
        &["rm", "docs"][..],
        &["forget", "--keep-last", "1"],
        &["prune"],
        &["publish", "site", "docs"],
        &["invite"],
        &["revoke", &friend],
        &["ring", "set", "--copies", "1"],
        &["devices", "retire", &device],
        &["key", "export", "other"],
    ] {
        home.run(args).refuses(7, "--kit FILE");
    }
    assert_eq!(
        home.json(&["forget", "--keep-last", "1", "--dry-run"])["removed"][0]["version"],
        1
    );
    assert_eq!(pending(home), 1);

    let with_kit =
        |args: &[&str]| with_passphrase(home, &[args, &["--kit", &kit]].concat()).success();
    let link = with_kit(&["publish", "site", "docs/7"]).text();
    with_kit(&["forget", "--keep-last", "1"]);
    assert_ne!(with_kit(&["prune", "--json"]).json()["blocks"], 0);
    assert_eq!((versions(home).len(), pending(home)), (1, 0));
    let guest = Home::new();
    guest.ok(&["join", &with_kit(&["invite", "--client"]).text()]);
    assert!(guest.run(&["cat", &link]).success().stdout == noise(7, 3000));
    with_kit(&["key", "export", "new kit"]);
    with_kit(&["publish", "--withdraw", "site"]);
    with_kit(&["rm", "docs"]);
    with_kit(&["prune"]);
    assert_eq!(cluster.status()["blocks"], 0);
    assert!(!holds_any(&home.path(), &secrets));
    let is_loan = |path: &std::path::PathBuf| path.extension().is_some_and(|it| it == "loan");
    wait_until("the spent ticket's loan is gone", || {
        !files_under(&home.path()).iter().any(is_loan)
    });

    home.ok(&["upload", "docs", "--format", "2"]);
    with_passphrase(home, &["key", "import", &kit]).refuses(2, "key unlock");
    with_passphrase(home, &["key", "unlock", "new kit"]).success();
    assert_eq!((self::secrets(home), pending(home)), (secrets, 0));
    cluster.invite(&[]);
    home.ok(&["rm", "docs"]);
    home.ok(&["prune"]);
    assert_eq!(cluster.status()["blocks"], 0);
}

#[test]
fn locking_needs_a_kit_that_holds_all_that_it_removes() {
    let cluster = Cluster::start(1);
    let founder = &cluster.nodes[0].home;
    let path = |home: &Home, name: &str| home.scratch(name).to_str().unwrap().to_owned();
    with_passphrase(founder, &["key", "export", "kit"]).success();
    let (member, stranger) = (cluster.client(), Home::new());
    with_passphrase(&member, &["key", "import", &path(founder, "kit")]).success();
    with_passphrase(&member, &["key", "export", "kit"]).success();
    with_passphrase(&stranger, &["key", "export", "kit"]).success();
    let before = secrets(founder);

    with_passphrase(founder, &["key", "lock", &path(&member, "kit")]).refuses(7, "admits members");
    with_passphrase(founder, &["key", "lock", &path(&stranger, "kit")]).refuses(7, "another owner");
    let mut mistyped = founder.command(&["key", "lock", "kit"]);
    mistyped.env("DHTFS_PASSPHRASE", "wrong");
    Running::start(mistyped, None)
        .finish()
        .refuses(7, "passphrase");
    assert_eq!(secrets(founder), before);

    let laptop = Home::new();
    with_passphrase(
        &laptop,
        &["key", "import", "--locked", &path(founder, "kit")],
    )
    .success();
    assert!(!holds_any(&laptop.path(), &before));
    write_docs(&laptop, 0);
    laptop.ok(&["upload", "docs"]);
    laptop.run(&["rm", "docs"]).refuses(7, "locked");
    assert_eq!(pending(founder), 1);
    founder.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(pending(founder), 0);
}

#[test]
fn a_locked_home_that_is_copied_needs_the_kit_once() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let file = home.noise("file", 1, 9000).to_str().unwrap().to_owned();
    let kit = lock(&home);
    home.ok(&["upload", &file]);
    let copy = Home::new();
    cp("-a", &home.path(), &copy.path());

    copy.run(&["upload", &file])
        .refuses(7, "needs the recovery kit once");
    assert!(copy.run(&["cat", "file"]).success().stdout == noise(1, 9000));
    with_passphrase(&copy, &["key", "lock", &kit]).success();
    for home in [&copy, &home, &copy] {
        home.ok(&["upload", &file]);
    }
    assert_eq!(versions(&home).len(), 4);
}

#[test]
fn unusual_versions_push_out_nothing_until_they_are_accepted() {
    let home = Home::new();
    write_docs(&home, 0);
    home.ok(&["upload", "docs"]);
    let kit = lock(&home);
    let forget = |more: &[&str]| {
        with_passphrase(
            &home,
            &[
                &["forget", "--keep-last", "1", "--json", "--kit", &kit],
                more,
            ]
            .concat(),
        )
    };
    let concern = |ran: Ran| ran.json()["locked_devices"][0]["unusual"][0]["kind"].clone();

    // Moving everything loses nothing.
    fs::rename(home.scratch("docs"), home.scratch("inner")).unwrap();
    fs::create_dir(home.scratch("docs")).unwrap();
    fs::rename(home.scratch("inner"), home.scratch("docs/inner")).unwrap();
    home.ok(&["upload", "docs"]);
    assert_eq!(forget(&[]).success().json()["removed"][0]["version"], 1);

    // Each of these steps leaves two thirds, and together they leave nothing.
    for step in 0..3 {
        for file in (0..40).filter(|file| file % 3 == step) {
            home.noise(format!("docs/inner/{file}"), 100 + file, 3000);
        }
        home.ok(&["upload", "docs"]);
    }
    assert_eq!(
        concern(forget(&[]).fails(0, "\"docs@5\" is a near-total rewrite")),
        "rewrite"
    );
    assert_eq!((versions(&home).len(), pending(&home)), (4, 3));
    forget(&["--accept"]).success();
    assert_eq!((versions(&home).len(), pending(&home)), (1, 0));

    home.write("note", b"text");
    for _ in 0..10 {
        home.ok(&["upload", "note"]);
    }
    assert_eq!(concern(forget(&[]).fails(0, "burst")), "burst");
    forget(&["--accept", "docs"]).success();
    assert_eq!(pending(&home), 10);
}

/// `strace` kills the command at its n-th call of one kind that changes a directory.
#[test]
#[ignore = "needs strace"]
fn locking_or_unlocking_that_is_killed_at_any_step_leaves_a_home_that_works_and_loses_no_key() {
    let cluster = Cluster::start(1);
    let founder = &cluster.nodes[0].home;
    let kit = founder.scratch("kit").to_str().unwrap().to_owned();
    with_passphrase(founder, &["key", "export", &kit]).success();
    let secrets = secrets(founder);
    let home = Home::new();
    with_passphrase(&home, &["key", "import", &kit]).success();
    home.noise("file", 1, 9000);
    let mut stored = 0;
    for (action, undo) in [("lock", "unlock"), ("unlock", "lock")] {
        for calls in ["rename,renameat,renameat2", "unlink,unlinkat"] {
            for step in 1.. {
                with_passphrase(&home, &["key", undo, &kit]).success();
                home.ok(&["upload", "file"]);
                let mut traced = Command::new("strace");
                traced.args([
                    "-o",
                    "/dev/null",
                    "-e",
                    &format!("trace={calls}"),
                    "-e",
                    &format!("inject={calls}:signal=KILL:when={step}"),
                ]);
                traced
                    .arg(&home.binary)
                    .arg("--home")
                    .arg(home.path())
                    .args(["key", action, &kit]);
                traced.env("DHTFS_PASSPHRASE", "correct horse");
                let was_killed = Running::start(traced, None).finish().code != Some(0);

                let is_locked = home.json(&["status"])["locked"] == true;
                assert!(
                    !(is_locked && holds_any(&home.path(), &secrets[1..])),
                    "{action} {step}"
                );
                home.ok(&["upload", "file"]);
                stored += 2;
                with_passphrase(&home, &["key", action, &kit]).success();
                if action == "lock" {
                    assert!(!holds_any(&home.path(), &secrets), "{step}");
                } else {
                    assert_eq!(self::secrets(&home), secrets, "{step}");
                }
                if !was_killed {
                    assert!(step > 3, "{action} was killed at only {step} steps");
                    break;
                }
            }
        }
    }
    home.ok(&["prune"]);
    assert_eq!(home.json(&["check", "--read-data"])["versions"], stored);
}

#[test]
fn a_locked_job_tells_of_a_rewrite_and_unlocking_lets_it_push_out_nothing() {
    let home = Home::new();
    write_docs(&home, 0);
    configure(&home, "[jobs.a]\npaths = ['SCRATCH/docs']\nkeep-last = 1");
    home.ok(&["run"]);
    let kit = lock(&home);
    for file in 0..40 {
        home.noise(format!("docs/{file}"), 500 + file, 3000);
    }
    home.run(&["run"]).fails(3, "is a near-total rewrite");
    with_passphrase(&home, &["key", "unlock", &kit]).success();
    for _ in 0..2 {
        home.run(&["run"]).fails(3, "look unusual");
    }
    assert_eq!(versions(&home).len(), 4);
    home.ok(&["forget", "--accept", "--keep-last", "1"]);
    assert_eq!(versions(&home).len(), 1);
}

#[test]
fn a_last_good_version_must_be_of_a_source_that_the_device_went_on_with() {
    let home = Home::new();
    write_docs(&home, 0);
    home.ok(&["upload", "docs"]);
    let kit = lock(&home);
    let uploaded = home.json(&["upload", "docs", "--name", "work"]);
    let device = uploaded["uploads"][0]["device"].as_str().unwrap();
    let retire = [
        "devices",
        "retire",
        device,
        "--last-good",
        "docs@1",
        "--kit",
        &kit,
    ];
    with_passphrase(&home, &retire).refuses(2, "docs@1");
    home.ok(&["upload", "docs"]);
    with_passphrase(&home, &retire).success();
    assert_eq!(versions(&home).len(), 1);
}

#[test]
fn locking_does_not_make_a_home_forget_its_counters() {
    let mut cluster = Cluster::start(1);
    let home = cluster.client();
    home.write("docs", b"text");
    home.ok(&["upload", "docs"]);
    // Neither the ring nor the cache knows of the first version any more.
    cluster.nodes[0].stop();
    fs::remove_dir_all(cluster.nodes[0].home.path().join("store")).unwrap();
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    cluster.nodes[0].restart();
    lock(&home);
    assert_eq!(home.json(&["upload", "docs"])["uploads"][0]["version"], 2);
}

#[test]
fn a_rewrite_is_told_whatever_else_goes_wrong_in_that_run() {
    let home = Home::new();
    write_docs(&home, 0);
    home.write("empty/file", b"");
    let job = |more| format!("[jobs.a]\npaths = ['SCRATCH/docs', 'SCRATCH/empty']\n{more}");
    configure(&home, &job(""));
    home.run(&["run"]).fails(3, "is empty");
    lock(&home);
    for (seed, more, code, other) in [
        (500, "", 3, "is empty"),
        (600, "after = ['false']", 1, "after"),
    ] {
        for file in 0..40 {
            home.noise(format!("docs/{file}"), seed + file, 3000);
        }
        configure(&home, &job(more));
        let ran = home.run(&["run"]).fails(code, "is a near-total rewrite");
        ran.fails(code, other);
        let error = home.json(&["jobs"])["jobs"][0]["last"]["error"].to_string();
        assert!(error.contains("near-total rewrite"), "{error}");
    }
}

#[test]
fn a_rewrite_that_no_run_has_looked_at_is_told_once_by_the_next() {
    let home = Home::new();
    write_docs(&home, 0);
    let job = |more| format!("[jobs.a]\npaths = ['SCRATCH/docs']\n{more}");
    configure(&home, &job(""));
    home.ok(&["run"]);
    lock(&home);
    for (seed, is_by_hand) in [(500, false), (600, true)] {
        for file in 0..40 {
            home.noise(format!("docs/{file}"), seed + file, 3000);
        }
        if is_by_hand {
            home.ok(&["upload", "docs"]);
        } else {
            configure(&home, &job("after = ['sh', '-c', 'kill -KILL $PPID']"));
            assert_eq!(home.run(&["run"]).code, None);
            configure(&home, &job(""));
        }
        home.run(&["run"]).fails(3, "is a near-total rewrite");
        home.ok(&["run"]);
    }
}

#[test]
fn the_alarm_names_every_path_that_was_rewritten() {
    let home = Home::new();
    let write = |name: &str, seed: u64| {
        for file in 0..10 {
            home.noise(format!("{name}/{file}"), seed + file, 3000);
        }
    };
    for (name, seed) in [("a", 100), ("b", 200), ("c", 300)] {
        write(name, seed);
    }
    configure(
        &home,
        "[jobs.a]\npaths = ['SCRATCH/a', 'SCRATCH/b', 'SCRATCH/c']",
    );
    home.ok(&["run"]);
    lock(&home);
    write("a", 400);
    write("c", 500);
    let told = r#""a@2" is a near-total rewrite, as is "c@2";"#;
    home.run(&["run"]).fails(3, told);
}
