//! `dhtfs mount` through the kernel, read by this process and by ordinary tools.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::support::awkward::{snapshot, tool, write_kinds, write_names};
use crate::support::cluster::*;

/// A mount on the scratch directory `mnt`, which a failed test does not leave behind.
struct Mount {
    process: Option<Running>,
    top: PathBuf,
}

impl Mount {
    fn new(home: &Home, flags: &[&str]) -> Self {
        let top = home.scratch("mnt");
        fs::create_dir_all(&top).unwrap();
        let mut process = home.spawn(&[&["mount", "mnt"], flags].concat());
        wait_until("it is mounted", || {
            process.stdout().contains('\n') || !process.is_running()
        });
        assert_eq!(process.stdout(), "mounted on mnt\n", "{}", process.stderr());
        let process = Some(process);
        Self { process, top }
    }

    fn stop(&mut self, signal: Signal) -> Ran {
        let mut process = self.process.take().unwrap();
        process.signal(signal);
        process.finish()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.process.is_some() {
            self.stop(Signal::TERM);
        }
    }
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

#[test]
fn only_an_empty_directory_is_mounted_on() {
    let home = Home::new();
    home.write("full/file", b"");
    home.run(&["mount", "full"]).refuses(2, "not empty");
    home.run(&["mount", "absent"]).refuses(2, "No such file");
}

#[test]
#[ignore = "needs FUSE and C headers"]
fn the_systems_headers_equal_their_mounted_version() {
    let home = Home::new();
    assert!(files_under(Path::new("/usr/include")).len() > 500);
    home.ok(&["upload", "/usr/include"]);
    let _mount = Mount::new(&home, &[]);
    // Some links lead out of the tree, so they are compared and not followed.
    let args = [
        "-r",
        "--no-dereference",
        "/usr/include/",
        "mnt/include/latest/",
    ];
    assert_eq!(tool(&home, "diff", &args).success().text(), "");
}

#[test]
#[ignore = "needs root, FUSE, tar and rsync"]
fn every_kind_of_file_is_as_it_was_and_tar_and_rsync_copy_it() {
    let home = Home::new();
    write_names(&home, "tree");
    write_kinds(&home, "tree");
    home.ok(&["upload", "tree", "tree"]);
    let mount = Mount::new(&home, &[]);
    let (top, expected) = (
        mount.top.join("tree/latest"),
        snapshot(&home.scratch("tree")),
    );
    assert_eq!(snapshot(&top), expected);
    let number = |path| fs::metadata(mount.top.join(path)).unwrap().ino();
    assert_ne!(number("tree/1/second"), number("tree/2/second"));
    let written = fs::write(top.join("second"), "").unwrap_err();
    assert_eq!(written.kind(), ErrorKind::ReadOnlyFilesystem);

    let sparse = File::open(top.join("sparse")).unwrap();
    assert_eq!(sparse.metadata().unwrap().blocks(), 16);
    assert_eq!(seek(&sparse, SeekFrom::Data(0)), Ok(1 << 20));
    assert_eq!(seek(&sparse, SeekFrom::Hole(1 << 20)), Ok((1 << 20) + 8192));
    assert_eq!(seek(&sparse, SeekFrom::Data(2 << 20)), Err(Errno::NXIO));

    let tar = [
        "--posix",
        "--xattrs",
        "--sparse",
        "-cf",
        "all.tar",
        "-C",
        "mnt/tree/latest",
        ".",
    ];
    tool(&home, "tar", &tar).success();
    fs::create_dir(home.scratch("by-tar")).unwrap();
    tool(
        &home,
        "tar",
        &["--xattrs", "-xf", "all.tar", "-C", "by-tar"],
    )
    .success();
    assert_eq!(snapshot(&home.scratch("by-tar")), expected);
    tool(
        &home,
        "rsync",
        &["-aHX", "-@-1", "mnt/tree/latest/", "by-rsync"],
    )
    .success();
    assert_eq!(snapshot(&home.scratch("by-rsync")), expected);
}

#[test]
#[ignore = "needs FUSE"]
fn versions_come_and_go_while_it_is_mounted() {
    let cluster = Cluster::start(1);
    let (home, other) = (cluster.client(), Home::new());
    let mount = Mount::new(&home, &[]);
    assert_eq!(names(&mount.top), [""; 0]);
    let upload = |home: &Home, text: &str| {
        home.feed(&["upload", "-", "--name", "a@1"], text.as_bytes())
            .success()
    };
    let latest = || fs::read_to_string(mount.top.join("a@1/latest")).unwrap();
    upload(&home, "one");
    assert_eq!(latest(), "one");
    upload(&home, "second");
    assert_eq!(latest(), "second");

    cp("-r", &home.path(), &other.path());
    upload(&other, "from another device");
    wait_until("the new version is the latest", || latest() != "second");
    assert_eq!(latest(), "from another device");
    other.ok(&["publish", "label", "a@1"]);
    other.ok(&["rm", "a@1@2"]);
    assert_eq!(names(&mount.top), ["a@1"]);
    assert_eq!(names(&mount.top.join("a@1")), ["1", "3", "latest"]);
    wait_until("the removed version is gone", || {
        !mount.top.join("a@1/2").exists()
    });
}

#[test]
#[ignore = "needs FUSE"]
fn a_directory_larger_than_the_inode_table_is_listed_whole_and_again() {
    let home = Home::new();
    let expected: Vec<_> = (0..20_000).map(|at| format!("{at:05}")).collect();
    for name in &expected {
        home.write(format!("many/{name}"), name.as_bytes());
    }
    home.ok(&["upload", "many"]);
    let mount = Mount::new(&home, &["--cache", "16MiB"]);
    let top = mount.top.join("many/1");
    let held = File::open(top.join("00000")).unwrap();
    assert!(names(&top) == expected);
    let numbers = || -> Vec<_> {
        let number = |name| fs::metadata(top.join(name)).unwrap().ino();
        expected.iter().map(number).collect()
    };
    let before = numbers();
    // The kernel shows so an open file whose name it has been asked to forget.
    let descriptor = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&held));
    let is_forgotten = || {
        fs::read_link(&descriptor)
            .unwrap()
            .ends_with("00000 (deleted)")
    };
    wait_until("the oldest inodes are let go", is_forgotten);
    assert!(numbers() == before);
    assert_eq!(std::io::read_to_string(held).unwrap(), "00000");

    let mut open = rustix::fs::Dir::new(File::open(&top).unwrap()).unwrap();
    assert_eq!(open.by_ref().take(15_000).count(), 15_000);
    open.rewind();
    assert_eq!(open.count(), 20_002);
}

#[test]
#[ignore = "needs FUSE"]
fn unreachable_data_is_an_error_until_it_is_back_and_a_busy_mount_still_ends() {
    let mut cluster = Cluster::start(1);
    let (home, bytes) = (cluster.client(), noise(1, 20 << 20));
    home.feed(&["upload", "-", "--name", "large"], &bytes)
        .success();
    for signal in [Signal::INT, Signal::TERM] {
        let mut mount = Mount::new(&home, &[]);
        let path = mount.top.join("large/latest");
        let file = File::open(&path).unwrap();
        if signal == Signal::INT {
            cluster.nodes[0].kill();
            let error = file.read_at(&mut [0; 100], 10 << 20).unwrap_err();
            assert_eq!(Errno::from_io_error(&error), Some(Errno::IO));
            assert_eq!(names(&mount.top), ["large"]);
            cluster.nodes[0].restart();
            wait_until("it reads again", || {
                fs::read(&path).is_ok_and(|read| read == bytes)
            });
        }
        mount.stop(signal).success();
        assert_eq!(names(&mount.top), [""; 0]);
    }
}
