//! `dhtfs service`, and its units under a real systemd.

use std::os::unix::fs::symlink;

use super::*;

/// Has a user's systemd run the units, in namespaces of its own that end with the script.
const SCRIPT: &str = include_str!("units.sh");

#[test]
fn printing_changes_nothing_and_a_client_gets_no_node() {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    let units = |home: &Home| {
        let mut command = home.command(&["service", "install", "--print", "--json"]);
        command.env("XDG_CONFIG_HOME", home.scratch("config"));
        let printed = Running::start(command, None).finish().success().json();
        assert!(!home.scratch("config").exists());
        assert!(printed["cron"].as_str().unwrap().contains("run --due"));
        printed["units"].as_array().unwrap().len()
    };
    assert_eq!([units(&cluster.nodes[0].home), units(&client)], [3, 2]);
}

#[test]
fn with_no_systemd_nothing_is_called_installed_and_no_other_unit_is_replaced() {
    let home = Home::new();
    home.ok(&["init"]);
    let service = |action: &str| {
        let mut command = home.command(&["service", action]);
        command
            .env("XDG_CONFIG_HOME", home.scratch("config"))
            .env("PATH", home.scratch("nothing"));
        Running::start(command, None).finish()
    };
    service("install").fails(1, "crontab -e");
    let written = files_under(&home.scratch("config"));
    fs::write(&written[0], "[Service]\n").unwrap();
    service("install").fails(1, "dhtfs did not write it");
    fs::remove_file(&written[0]).unwrap();
    service("remove").success();
    assert_eq!(files_under(&home.scratch("config")).len(), 0);
}

#[test]
#[ignore = "needs root and systemd"]
fn systemd_runs_the_node_and_a_job_from_paths_with_awkward_characters() {
    let outer = Home::new();
    let awkward = outer.scratch(r#"it's "100%h" $HOME \ü"#);
    fs::create_dir(&awkward).unwrap();
    let program = awkward.join("dhtfs");
    fs::hard_link(&outer.binary, &program)
        .or_else(|_| fs::copy(&outer.binary, &program).map(drop))
        .unwrap();
    let home = awkward.join("home");
    symlink(outer.path(), &home).unwrap();
    write_docs(&outer, 0);
    outer.ok(&["init"]);
    configure(
        &outer,
        &format!(
            "listen = '127.0.0.1:0'\n[jobs.a]\npaths = ['SCRATCH/docs']\nevery = '1d'\non-success = {}",
            logging("$DHTFS_JOB_VERSIONS")
        ),
    );

    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "--pid",
        "--net",
        "--cgroup",
        "--mount-proc",
        "--fork",
        "--kill-child",
    ]);
    command
        .args(["sh", "-c", SCRIPT])
        .arg(program)
        .arg(&home)
        .arg(outer.scratch(""));
    let ran = Running::start(command, None).finish().success();
    assert!(
        ran.text().contains("the node is active") && ran.text().ends_with("the node has stopped"),
        "{}",
        ran.text()
    );
    assert_eq!(log(&outer), ["docs@1"]);
    assert_eq!(versions(&outer).len(), 1);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_systems_units() {
    let home = Home::new();
    let printed = home.json(&["service", "install", "--system", "--print"]);
    let units = printed["units"].as_array().unwrap().iter();
    let paths: Vec<_> = units
        .map(|it| {
            home.write(
                it["name"].as_str().unwrap(),
                it["text"].as_str().unwrap().as_bytes(),
            )
        })
        .collect();
    let mut command = Command::new("systemd-analyze");
    command
        .args(["verify", "--man=no", "--recursive-errors=no"])
        .args(paths);
    let ran = Running::start(command, None).finish().success();
    assert!(!ran.stderr.contains("dhtfs-"), "{}", ran.stderr);
}
