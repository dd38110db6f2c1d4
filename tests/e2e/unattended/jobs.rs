//! What one run of a job does, and in which order.

use super::*;

const OUTCOME: &str = "$DHTFS_JOB $DHTFS_JOB_RESULT $DHTFS_JOB_STEP $DHTFS_JOB_EXIT";

fn hooks() -> String {
    let [after, success, failure] =
        ["after", "on-success", "on-failure"].map(|hook| logging(&format!("{hook} {OUTCOME}")));
    format!("after = {after}\non-success = {success}\non-failure = {failure}\n")
}

#[test]
fn a_job_uploads_checks_and_forgets_its_own_names_alone() {
    let home = Home::new();
    let odd = r#"my "docs" 100% $HOME"#;
    home.noise("other", 1, 100);
    for _ in 0..3 {
        home.ok(&["upload", "other"]);
    }
    let report = logging("$DHTFS_JOB_VERSIONS");
    configure(
        &home,
        &format!(
            "[jobs.a]\npaths = ['SCRATCH/{odd}']\nexclude = ['*.tmp']\nevery = '1d'\nkeep-last = 2\ncheck = '50%'\non-success = {report}"
        ),
    );
    assert_eq!(
        home.run(&["jobs", "--json"]).fails(0, "line 2").json()["jobs"][0]["due"],
        true
    );
    home.write(format!("{odd}/left out.tmp"), b"x");
    for night in 0..3 {
        home.noise(format!("{odd}/file"), night, 200_000);
        assert_eq!(home.ok(&["run"]), "success  a");
    }
    assert_eq!(log(&home), [1, 2, 3].map(|n| format!("{odd}@{n}")));
    let kept: Vec<_> = versions(&home)
        .iter()
        .map(|it| {
            format!(
                "{} {} {}",
                it["name"].as_str().unwrap(),
                it["version"],
                it["files"]
            )
        })
        .collect();
    assert_eq!(
        kept,
        [
            &format!("{odd} 2 1"),
            &format!("{odd} 3 1"),
            "other 1 1",
            "other 2 1",
            "other 3 1"
        ]
    );
    assert_eq!(home.json(&["prune", "--dry-run"])["blocks"], 0);

    assert_eq!(home.json(&["run", "--due"])["jobs"], serde_json::json!([]));
    let job = &home.json(&["jobs"])["jobs"][0];
    assert_eq!(
        (&job["due"], &job["last"]["result"]),
        (&false.into(), &"success".into())
    );
    home.run(&["run", "b"]).refuses(4, "has no job");
}

#[test]
fn a_failed_before_or_producer_stores_nothing_and_after_still_runs() {
    let home = Home::new();
    home.ok(&["init"]);
    write_docs(&home, 0);
    let hooks = hooks();
    configure(
        &home,
        &format!(
            "\
[jobs.a]\npaths = ['SCRATCH/docs']\nbefore = ['false']\n{hooks}
[jobs.b]\ncommand = ['sh', '-c', 'echo half; exit 9']\n{hooks}
[jobs.c]\npaths = ['SCRATCH/docs']\nbefore = ['sleep', '600']\nhook-timeout = '1s'\n{hooks}
[jobs.d]\ncommand = ['echo', '$HOME']\n{hooks}"
        ),
    );
    home.run(&["run"]).fails(1, "3 jobs did not succeed");
    assert_eq!(
        log(&home),
        [
            "after a failure before 1",
            "on-failure a failure before 1",
            "after b failure upload 1",
            "on-failure b failure upload 1",
            "after c failure before 1",
            "on-failure c failure before 1",
            "after d success  0",
            "on-success d success  0",
        ]
    );
    assert_eq!(versions(&home).len(), 1);
    assert_eq!(home.ok(&["cat", "d"]), "$HOME");
    assert!(home.ok(&["jobs"]).contains("so no version was made"));
}

#[test]
fn a_mistake_is_named_with_its_line_before_anything_runs() {
    let home = Home::new();
    home.ok(&["init"]);
    write_docs(&home, 0);
    let good = format!(
        "[jobs.a]\npaths = ['SCRATCH/docs']\nevery = '1d'\n{}[jobs.b]\n",
        hooks()
    );
    for (line, cause) in [
        ("pahts = ['/x']", "\"paths\""),
        ("paths = ['SCRATCH/dosc']", "dosc"),
    ] {
        configure(&home, &format!("{good}{line}"));
        home.run(&["run"]).fails(2, "line 8").refuses(2, cause);
    }
    assert!(log(&home).is_empty() && versions(&home).is_empty());

    // With nobody watching, the other job runs, and the mistake is told.
    configure(
        &home,
        &format!("{good}paths = ['SCRATCH/dosc']\nevery = '1d'\n{}", hooks()),
    );
    home.run(&["run", "--due"]).fails(2, "line 8");
    assert_eq!(
        log(&home)[1..],
        ["on-success a success  0", "on-failure b failure paths 2"]
    );

    configure(&home, &format!("{good}every = 'nightly'"));
    home.run(&["node", "--check"]).fails(2, "line 8");
    assert!(home.ok(&["status"]).contains("No job can run"));
}

#[test]
fn a_path_that_has_gone_or_is_empty_is_no_success_and_removes_nothing() {
    let home = Home::new();
    write_docs(&home, 0);
    home.noise("disk/file", 1, 9000);
    configure(
        &home,
        &format!(
            "[jobs.a]\npaths = ['SCRATCH/docs', 'SCRATCH/disk']\nkeep-last = 1\n{}",
            hooks()
        ),
    );
    home.ok(&["run"]);
    fs::remove_file(home.scratch("disk/file")).unwrap();
    for _ in 0..2 {
        home.run(&["run"]).fails(3, "is a disk unplugged?");
    }
    fs::remove_dir(home.scratch("disk")).unwrap();
    home.run(&["run"]).fails(1, "line 2");
    let told: Vec<_> = log(&home)
        .into_iter()
        .filter(|it| it.starts_with("on-failure"))
        .collect();
    assert_eq!(
        told,
        ["partial upload 3", "partial upload 3", "failure paths 1"]
            .map(|it| format!("on-failure a {it}"))
    );
    assert!(home.run(&["cat", "disk@1/file"]).success().stdout == noise(1, 9000));
    home.ok(&["ls", "docs@4"]);
}

#[test]
fn runs_never_overlap_and_one_that_is_stopped_or_killed_is_told() {
    let home = Home::new();
    home.ok(&["init"]);
    let producer = "['sh', '-c', 'touch SCRATCH/began; for _ in $(seq 1200); do test -e SCRATCH/go && break; sleep 0.1; done; echo dump']";
    configure(
        &home,
        &format!("[jobs.a]\ncommand = {producer}\nevery = '1d'\n{}", hooks()),
    );
    let start = || {
        let _ = fs::remove_file(home.scratch("began"));
        let running = home.spawn(&["run"]);
        wait_until("it uploads", || home.scratch("began").exists());
        running
    };
    let is_running = || home.json(&["jobs"])["jobs"][0]["running"] == true;

    let mut first = start();
    home.run(&["run"]).fails(1, "running already");
    assert_eq!(home.ok(&["run", "--due"]), "");
    first.signal(Signal::TERM);
    wait_until("it is told", || log(&home).len() == 2);
    assert_eq!(
        log(&home),
        [
            "after a failure upload 130",
            "on-failure a failure upload 130"
        ]
    );
    // The producer outlives the upload, and holds the test's pipe.
    home.write("go", b"");
    first.finish().fails(130, "");
    wait_until("the lock is free", || !is_running());
    fs::remove_file(home.scratch("go")).unwrap();

    let mut second = start();
    second.signal(Signal::KILL);
    wait_until("it is dead", || !second.is_running());
    assert!(is_running(), "its upload goes on");
    home.write("go", b"");
    wait_until("the upload ends", || !is_running());
    assert_eq!(home.ok(&["run", "--due"]), "");
    assert_eq!(log(&home)[2..], ["on-failure a failure run 1"]);
}

#[test]
fn on_a_locked_home_retention_waits_for_the_kit() {
    let home = Home::new();
    write_docs(&home, 0);
    let report = logging("$DHTFS_JOB_WAITING_FOR_KIT$DHTFS_PASSPHRASE");
    configure(
        &home,
        &format!("[jobs.a]\npaths = ['SCRATCH/docs']\nkeep-last = 1\non-success = {report}"),
    );
    home.ok(&["run"]);
    let kit = lock(&home);
    for night in 1..=2 {
        write_docs(&home, night);
        home.run(&["run"]).fails(0, "waits for the kit");
    }
    assert_eq!(versions(&home).len(), 3);
    assert!(home.ok(&["jobs"]).contains("2 old versions"));
    with_passphrase(&home, &["run", "--kit", &kit]).success();
    assert_eq!(log(&home), ["0", "1", "2", "0"]);
    assert_eq!(versions(&home).len(), 1);
}

#[test]
fn checks_of_a_part_read_every_block_in_turn() {
    let home = Home::new();
    for file in 0..60 {
        home.noise(format!("tree/{file}"), file, 5000);
    }
    home.ok(&["upload", "tree", "--format", "1"]);
    let read = [(); 4].map(|()| {
        home.json(&["check", "--read-data-subset", "25%"])["read_blocks"]
            .as_u64()
            .unwrap()
    });
    assert!(
        read.iter().sum::<u64>() == 60 && read.iter().all(|&count| count < 40),
        "{read:?}"
    );
    home.run(&["check", "--read-data-subset", "5"])
        .fails(2, "5%");
}

#[test]
fn a_retry_stores_only_what_is_missing_and_keeps_the_first_tries_flaw() {
    let home = Home::new();
    home.noise("a/docs/file", 1, 9000);
    home.noise("b/docs/file", 2, 9000);
    configure(
        &home,
        "[jobs.a]\npaths = ['SCRATCH/a/docs', 'SCRATCH/b/docs']\nevery = '1d'\nkeep-last = 2\nafter = ['test', '!', '-e', 'SCRATCH/busy']",
    );
    home.ok(&["run"]);
    fs::remove_file(home.scratch("a/docs/file")).unwrap();
    fs::rename(home.scratch("b"), home.scratch("away")).unwrap();
    home.run(&["run"]).fails(1, "line 2");
    let retry = || {
        skip_backoff(&home);
        home.run(&["run", "--due"])
    };
    retry().fails(1, "line 2");
    assert_eq!(versions(&home).len(), 3);
    fs::rename(home.scratch("away"), home.scratch("b")).unwrap();
    home.write("busy", b"");
    retry().fails(1, "after");
    retry().fails(1, "after");
    fs::remove_file(home.scratch("busy")).unwrap();
    retry().fails(3, "is a disk unplugged?");
    let counters: Vec<_> = versions(&home)
        .iter()
        .map(|it| it["version"].clone())
        .collect();
    assert_eq!(counters, [1, 2, 1, 2]);
    assert_eq!(retry().success().text(), "");
}

fn state_file(home: &Home) -> std::path::PathBuf {
    let mut files = files_under(&home.path().join("jobs")).into_iter();
    files
        .find(|file| fs::metadata(file).unwrap().len() > 0)
        .unwrap()
}

/// Makes the last run seem to have ended long ago.
fn skip_backoff(home: &Home) {
    let mut state: Value = serde_json::from_slice(&fs::read(state_file(home)).unwrap()).unwrap();
    state["last"]["ended"] = 0.into();
    fs::write(state_file(home), state.to_string()).unwrap();
}

#[test]
fn a_job_whose_runs_cannot_be_recorded_keeps_its_interval_and_removes_nothing() {
    let home = Home::new();
    write_docs(&home, 0);
    configure(
        &home,
        "[jobs.a]\npaths = ['SCRATCH/docs']\nevery = '1d'\nkeep-last = 1",
    );
    home.ok(&["run"]);
    let state = state_file(&home);
    fs::remove_file(&state).unwrap();
    fs::create_dir_all(state.join("in the way")).unwrap();
    assert_eq!(home.ok(&["run", "--due"]), "");
    home.run(&["run"]).fails(3, "cannot be recorded");
    assert_eq!(versions(&home).len(), 2);
}

#[test]
fn an_upload_that_hangs_is_stopped_and_what_it_leaves_behind_holds_no_lock() {
    let home = Home::new();
    home.ok(&["init"]);
    let producer = "['sh', '-c', 'exec 2>/dev/null; for _ in $(seq 1200); do test -e SCRATCH/go && break; sleep 0.1; done']";
    configure(
        &home,
        &format!("[jobs.a]\ncommand = {producer}\ntimeout = '2s'"),
    );
    home.run(&["run"]).fails(1, "see the job's timeout");
    assert_eq!(home.json(&["jobs"])["jobs"][0]["running"], false);
    home.write("go", b"");
}

#[test]
fn a_rewrite_on_a_locked_home_is_told_by_the_job_that_reviews_it() {
    let home = Home::new();
    write_docs(&home, 0);
    configure(
        &home,
        &format!(
            "[jobs.a]\npaths = ['SCRATCH/docs']\nkeep-last = 1\n{}",
            hooks()
        ),
    );
    home.ok(&["run"]);
    let kit = lock(&home);
    for file in 0..40 {
        home.noise(format!("docs/{file}"), 500 + file, 3000);
    }
    with_passphrase(&home, &["run", "--kit", &kit]).fails(3, "look unusual");
    assert_eq!(log(&home).last().unwrap(), "on-failure a partial forget 3");
    assert_eq!(versions(&home).len(), 2);
}
