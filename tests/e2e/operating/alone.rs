//! A new home with no set-up, whose node runs inside each command.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::cluster::*;

/// The lengths at which hashing, storing, inlining, finding holes or chunking change their ways.
const BOUNDARIES: [usize; 7] = [
    2 << 10,
    4 << 10,
    16 << 10,
    64 << 10,
    256 << 10,
    1 << 20,
    4 << 20,
];

#[test]
fn files_of_every_size_around_a_boundary_come_back_identical() {
    let home = Home::new();
    let around = BOUNDARIES.iter().flat_map(|&at| [at - 1, at, at + 1]);
    let mut files: Vec<_> = ([0, 1].into_iter().chain(around))
        .map(|length| (length.to_string(), noise(length as u64, length)))
        .collect();
    // With no cut point in it, this is cut at the longest chunk.
    files.push(("flat".to_owned(), vec![7; (8 << 20) + 1]));
    let mut upload = vec!["upload"];
    for (name, bytes) in &files {
        home.write(name, bytes);
        upload.push(name);
    }
    let uploads = home.json(&upload)["uploads"].clone();

    for (index, (name, bytes)) in files.iter().enumerate() {
        assert_eq!(uploads[index]["bytes"], bytes.len());
        assert_eq!(uploads[index]["copies"], 1);
        let link = uploads[index]["link"].as_str().unwrap();
        home.ok(&["download", link, "back", "--overwrite"]);
        assert!(fs::read(home.scratch("back")).unwrap() == *bytes, "{name}");
    }
}

#[test]
fn the_compilers_library_comes_back_identical() {
    let (home, library) = (Home::new(), compiler_library());
    home.ok(&["upload", library.to_str().unwrap(), "--name", "library"]);
    home.ok(&["download", "library"]);
    assert!(fs::read(home.scratch("library")).unwrap() == fs::read(library).unwrap());
}

/// `librustc_driver`, or our own binary where the toolchain keeps that elsewhere.
fn compiler_library() -> PathBuf {
    let sysroot = Command::new("rustc").args(["--print", "sysroot"]).output();
    let sysroot = sysroot.map_or(String::new(), |o| String::from_utf8(o.stdout).unwrap());
    let entries = fs::read_dir(Path::new(sysroot.trim()).join("lib"));
    let mut paths = entries.into_iter().flatten().map(|it| it.unwrap().path());
    let driver = paths.find(|path| path.to_string_lossy().contains("librustc_driver"));
    driver.unwrap_or_else(|| env!("CARGO_BIN_EXE_dhtfs").into())
}

#[test]
fn cat_pipes_into_upload_on_one_home() {
    let (home, bytes) = (Home::new(), noise(1, 6 << 20));
    home.write("x", &bytes);
    let link = home.ok(&["upload", "x"]);

    let (upload, pipe) = Running::piped(home.command(&["upload", "-", "--name", "y"]));
    let mut cat = home.command(&["cat", "x"]);
    let mut child = cat.stdin(Stdio::null()).stdout(pipe).spawn().unwrap();
    // The command keeps a copy of the pipe, which would keep the upload reading.
    drop(cat);
    assert_eq!(upload.finish().success().text(), link);
    assert!(child.wait().unwrap().success());
    assert!(home.run(&["cat", "y"]).success().stdout == bytes);
}

#[test]
fn only_what_has_changed_is_sent_again() {
    let (home, mut bytes) = (Home::new(), noise(2, 100_000_000));
    // Through a pipe, so that no cache of file times can be what saves the sending.
    let sent = |bytes: &[u8]| {
        let ran = home.feed(&["--json", "upload", "-", "--name", "file"], bytes);
        let upload = ran.success().json()["uploads"][0].clone();
        upload["sent_bytes"].as_u64().unwrap()
    };
    assert!(sent(&bytes) >= 100_000_000);
    assert_eq!(sent(&bytes), 0);
    bytes.splice(50_000_000..50_000_000, *b"a small insertion");
    let after_edit = sent(&bytes);
    assert!((1..9 << 20).contains(&after_edit), "{after_edit}");
    assert!(home.run(&["cat", "file"]).success().stdout == bytes);
}

#[test]
fn a_node_takes_its_port_back_from_a_command_and_warns_of_a_lapsed_setting() {
    let mut node = Node::start(Home::new(), &["--zone", "attic"]);
    node.stop();
    let home = Home::new();
    fs::rename(node.home.path(), home.path()).unwrap();
    drop(node);
    let mut gateway = home.spawn(&["serve", "--listen", "127.0.0.1:0"]);
    wait_until("the gateway serves", || gateway.stdout().contains('\n'));
    // The port may have gone to another test meanwhile, and the gateway's node to another port.
    let status = home.json(&["status"]);
    let listen = status["nodes"][0]["address"].as_str().unwrap();
    let mut daemon = home.spawn(&["node", "--listen", listen]);
    wait_until("the node has started or failed", || {
        daemon.stdout().contains('\n') || !daemon.is_running()
    });
    assert!(daemon.is_running(), "{}", daemon.stderr());
    gateway.signal(Signal::TERM);
    gateway.finish().success();
    daemon.signal(Signal::TERM);
    daemon.finish().fails(0, "last ran with a zone");
}

#[test]
fn ctrl_c_leaves_no_version_of_a_pipe_that_it_cut_short() {
    use std::io::Write;
    let home = Home::new();
    home.feed(&["upload", "-", "--name", "first"], b"first")
        .success();
    // With no room for its last words, the process outlives the end of its input.
    let (mut last_words, stderr) = std::io::pipe().unwrap();
    rustix::fs::fcntl_setfl(&stderr, rustix::fs::OFlags::NONBLOCK).unwrap();
    while (&stderr).write(&[b'.'; 4096]).is_ok() {}
    rustix::fs::fcntl_setfl(&stderr, rustix::fs::OFlags::empty()).unwrap();
    let mut command = home.command(&["upload", "-", "--name", "cut"]);
    let mut upload = command
        .stdin(std::process::Stdio::piped())
        .stderr(stderr)
        .spawn()
        .unwrap();
    drop(command);
    let mut pipe = upload.stdin.take().unwrap();
    pipe.write_all(&noise(1, 1 << 20)).unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_child(&upload), Signal::INT).unwrap();
    drop(pipe);
    for _ in 0..5 {
        home.run(&["cat", "cut"]).fails(4, "nothing is stored");
    }
    std::io::copy(&mut last_words, &mut std::io::sink()).unwrap();
    assert_eq!(upload.wait().unwrap().code(), Some(130));
}
