//! One machine notices another's silence.

use super::*;
use crate::support::browser;

/// What the node's page server answers for `path`.
fn get(node: &Node, path: &str) -> String {
    browser::get(&(node.page() + path)).body
}

#[test]
#[ignore = "needs faketime"]
fn a_backup_that_has_stopped_is_late_elsewhere_until_it_is_dismissed() {
    let http = ["--http", "127.0.0.1:0"];
    let mut cluster = Cluster::with_flags(3, &http);
    let node = &mut cluster.nodes[0];
    with_passphrase(&node.home, &["key", "export", "kit"]).success();
    let laptop = Home::new();
    with_passphrase(
        &laptop,
        &["key", "import", node.home.scratch("kit").to_str().unwrap()],
    )
    .success();
    laptop.write("file", b"text");
    let upload = laptop.command(&[
        "upload",
        "file",
        "--name",
        "<secret>",
        "--host",
        "laptop",
        "--min-copies",
        "3",
    ]);
    for day in 1..=3 {
        at(&format!("2020-01-0{day} 03:00:00"), &upload).success();
    }
    let is_safe = |home: &Home| home.ok(&["status"]).contains("Safe");
    wait_until("all has its copies", || is_safe(&node.home));
    let check = node.home.command(&["status", "--check"]);
    assert!(
        at("2020-01-05 02:00:00", &check)
            .success()
            .text()
            .contains("on time")
    );
    let late = at("2020-01-05 04:00:00", &check).fails(3, "").text();
    assert!(late.contains("Late: <secret> from laptop was last backed up 2 days ago, and usually is every 24 hours"), "{late}");
    assert_eq!(node.home.json(&["status"])["backups"][0]["late"], true);

    let [page, metrics] = ["", "metrics"].map(|path| get(node, path));
    assert!(page.contains("Late: 1 backup.") && metrics.contains("dhtfs_late_backups 1\n"));
    assert!(!(page + &metrics).contains("secret"));
    node.restart_with(&[&http[..], &["--http-names"]].concat());
    assert!(get(node, "").contains("Late: &lt;secret&gt; from laptop"));
    assert!(get(node, "metrics").contains(r#"dhtfs_backup_late{name="<secret>",host="laptop"} 1"#));

    node.home
        .run(&["status", "--dismiss", "other"])
        .refuses(4, "other");
    node.home.ok(&["status", "--dismiss", "<secret>"]);
    wait_until("the node is back", || {
        is_safe(&node.home) && is_safe(&laptop)
    });
    node.home.ok(&["status", "--check"]);
    laptop.run(&["status", "--check"]).fails(3, "");
    at("2020-01-04 03:00:00", &upload).success();
    wait_until("all has its copies", || is_safe(&node.home));
    node.home.run(&["status", "--check"]).fails(3, "");
}

#[test]
#[ignore = "needs faketime"]
fn a_job_that_has_never_worked_is_late() {
    let home = Home::new();
    home.ok(&["init"]);
    configure(
        &home,
        "[jobs.a]\nbefore = ['false']\ncommand = ['true']\nevery = '1d'",
    );
    let check = home.command(&["status", "--check"]);
    home.ok(&["status", "--check"]);
    let config = fs::File::open(home.path().join("config.toml")).unwrap();
    config.set_modified(std::time::UNIX_EPOCH).unwrap();
    home.run(&["status", "--check"]).fails(3, "");
    at("2020-01-01 03:00:00", &home.command(&["run", "--due"])).fails(1, "");
    at("2020-01-02 03:00:00", &check).success();
    assert!(
        at("2020-01-04 03:00:00", &check)
            .fails(3, "")
            .text()
            .contains("the job a")
    );
}

#[test]
#[ignore = "needs faketime"]
fn empty_versions_and_an_emptied_file_of_jobs_are_not_on_time() {
    let home = Home::new();
    home.write("disk/file", b"text");
    configure(&home, "[jobs.a]\npaths = ['SCRATCH/disk']\nevery = '1d'");
    let run = home.command(&["run", "--due"]);
    at("2020-01-01 03:00:00", &run).success();
    fs::remove_file(home.scratch("disk/file")).unwrap();
    for day in 2..=5 {
        at(&format!("2020-01-0{day} 03:00:00"), &run).fails(3, "");
    }
    let status = || at("2020-01-05 04:00:00", &home.command(&["status"])).text();
    assert!(
        status().contains("last backed up 4 days ago"),
        "{}",
        status()
    );

    configure(&home, "");
    home.run(&["run", "--due"]).refuses(2, "no job any more");
    assert!(status().contains("No job can run"));
    fs::remove_dir_all(home.path().join("jobs")).unwrap();
    home.ok(&["run", "--due"]);
}
