//! Trouble with stdout or stderr stops no backup.

use std::os::fd::OwnedFd;
use std::process::Stdio;

use super::*;

fn full() -> OwnedFd {
    fs::File::options()
        .write(true)
        .open("/dev/full")
        .unwrap()
        .into()
}

fn unread_pipe() -> OwnedFd {
    std::io::pipe().unwrap().1.into()
}

#[test]
fn every_path_is_stored_whatever_becomes_of_the_output() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    for name in ["a", "b", "c"] {
        home.write(name, name.as_bytes());
    }
    let cases: [(Stdio, Stdio, &str, i32); 5] = [
        (full().into(), Stdio::piped(), "-q", 1),
        (full().into(), Stdio::piped(), "--json", 1),
        (unread_pipe().into(), unread_pipe().into(), "-v", 1),
        (Stdio::null(), full().into(), "-v", 0),
        (Stdio::null(), unread_pipe().into(), "-v", 0),
    ];
    for (version, (stdout, stderr, flag, code)) in (1..).zip(cases) {
        let mut upload = home.command(&["upload", flag, "a", "b", "c"]);
        let ended = upload.stdout(stdout).stderr(stderr).output().unwrap();
        let said = String::from_utf8_lossy(&ended.stderr);
        assert_eq!(ended.status.code(), Some(code), "{said}");
        assert!(
            flag == "-v" || said.contains("stored 3 versions all the same"),
            "{said}"
        );
        for name in ["a", "b", "c"] {
            assert_eq!(home.ok(&["cat", &format!("{name}@{version}")]), name);
        }
    }
}

#[test]
fn a_dry_run_whose_list_is_lost_fails() {
    let home = Home::new();
    home.write("tree/file", b"x");
    let ended = home
        .command(&["upload", "-n", "tree"])
        .stdout(full())
        .output()
        .unwrap();
    assert_eq!(ended.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&ended.stderr).contains("cannot write the output"));
}
