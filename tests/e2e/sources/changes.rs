//! Which files an upload reads, and what reading them does to others.

use std::fs::{File, FileTimes};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use super::lease::Lease;
use super::*;
use crate::support::volumes::Volume;

const NOTHING: [&str; 0] = [];

/// A new file of one page, mapped for writing. Its descriptor is closed.
struct Mapping(*mut u8);

#[allow(unsafe_code, reason = "mapping a file has no safe form")]
impl Mapping {
    const BYTES: usize = 4096;

    fn of(path: &Path) -> Self {
        fs::write(path, [b'-'; Self::BYTES]).unwrap();
        let file = File::options().read(true).write(true).open(path).unwrap();
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel chooses the address, so nothing is mapped over.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                Self::BYTES,
                access,
                libc::MAP_SHARED,
                fd,
                0,
            )
        };
        assert_ne!(start, libc::MAP_FAILED);
        Self(start.cast())
    }

    fn fill(&self, byte: u8) {
        // SAFETY: the mapping is this long and writable, and nothing shortens the file.
        unsafe { self.0.write_bytes(byte, Self::BYTES) };
    }
}

impl Drop for Mapping {
    #[allow(unsafe_code, reason = "unmapping has no safe form")]
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no reference into it exists.
        unsafe { libc::munmap(self.0.cast(), Self::BYTES) };
    }
}

#[track_caller]
fn assert_mapped_writes_are_stored(home: &Home, directory: &Path) {
    let mapping = Mapping::of(&directory.join("db"));
    for byte in *b"abc" {
        mapping.fill(byte);
        home.ok(&["upload", text(directory), "--name", "mapped"]);
        let stored = home.run(&["cat", "mapped/db"]).success().stdout;
        assert!(
            stored == [byte; Mapping::BYTES],
            "stale bytes from {directory:?}"
        );
    }
}

/// Uploads until nothing is read. A file is not cached in the tick in which it changed.
fn upload_until_cached(home: &Home, directory: &Path, flags: &[&str]) {
    wait_until("the files are cached", || {
        read_by_upload(home, directory, flags).is_empty()
    });
}

#[test]
fn a_page_that_is_written_again_through_mmap_is_stored_again() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    assert_mapped_writes_are_stored(&home, on_disk().path());
    assert_mapped_writes_are_stored(&home, TempDir::new_in("/dev/shm").unwrap().path());
}

#[test]
#[ignore = "needs root, loop devices, btrfs, XFS, overlayfs and exfat-fuse"]
fn writes_through_mmap_are_stored_from_every_kind_of_file_system() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let ext4 = Volume::ext4(home.scratch("ext4"), 16);
    let btrfs = Volume::btrfs(home.scratch("btrfs"), 128);
    let exfat = Volume::exfat(home.scratch("exfat"), 16);
    let xfs = Mounted::xfs(&home, "xfs");
    run(&home, "mkdir ext4/lower ext4/upper ext4/work");
    let layers = "lowerdir=ext4/lower,upperdir=ext4/upper,workdir=ext4/work";
    let overlay = Mounted::new(&home, &format!("-t overlay -o {layers} overlay"), "overlay");
    for directory in [ext4.path(), btrfs.path(), exfat.path(), &xfs.0, &overlay.0] {
        assert_mapped_writes_are_stored(&home, directory);
    }
}

#[test]
fn force_read_reads_files_that_seem_unchanged() {
    let cluster = Cluster::start(1);
    let (home, source) = (cluster.client(), on_disk());
    fs::write(source.path().join("a"), noise(1, 9000)).unwrap();
    upload_until_cached(&home, source.path(), &[]);
    assert_eq!(
        read_by_upload(&home, source.path(), &["--force-read"]),
        ["a"]
    );
    assert_eq!(read_by_upload(&home, source.path(), &[]), NOTHING);
}

#[test]
fn a_killed_first_upload_reads_again_only_what_the_ring_did_not_get() {
    let cluster = Cluster::start(1);
    let (home, source) = (cluster.client(), on_disk());
    for (seed, name) in (0..).zip(["a", "b", "c", "unsent"]) {
        fs::write(source.path().join(name), noise(seed, 400_000)).unwrap();
    }
    // The ring gets the first three by another way, and the limit keeps the last from arriving.
    for seed in 0..3 {
        home.feed(&["upload", "-"], &noise(seed, 400_000)).success();
    }
    let upload = ["upload", text(source.path()), "--name", "tree"];
    let mut slow = home.spawn(&[&upload[..], &["--limit-upload", "1K"]].concat());
    wait_until("every file has been read", || {
        home.json(&[&upload[..], &["--dry-run"]].concat())["uploads"][0]["changed_files"] == 0
    });
    slow.signal(Signal::KILL);
    assert_eq!(slow.finish().code, None);

    assert_eq!(
        read_by_upload(&home, source.path(), &upload[2..]),
        ["unsent"]
    );
    home.ok(&["check", "tree", "--read-data"]);
    assert_eq!(files_under(&home.path().join("cache/files")).len(), 1);
}

#[test]
#[ignore = "needs root, loop devices and btrfs"]
fn a_btrfs_snapshot_at_a_new_path_is_read_only_where_it_changed() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let volume = Volume::btrfs(home.scratch("pool"), 128);
    run(&home, "btrfs subvolume create pool/live");
    home.noise("pool/live/kept", 1, 9000);
    home.noise("pool/live/edited", 2, 9000);
    run(&home, "btrfs subvolume snapshot -r pool/live pool/monday");
    upload_until_cached(&home, &volume.join("monday"), &["--name", "data"]);

    home.noise("pool/live/edited", 3, 9000);
    run(&home, "btrfs subvolume snapshot -r pool/live pool/tuesday");
    let read = read_by_upload(&home, &volume.join("tuesday"), &["--name", "data"]);
    assert_eq!(read, ["edited"]);
    assert!(home.run(&["cat", "data/edited"]).stdout == noise(3, 9000));
    assert_eq!(files_under(&home.path().join("cache/files")).len(), 1);
}

#[test]
#[ignore = "needs root, loop devices and XFS"]
fn a_copy_of_a_disk_at_a_new_path_is_not_read() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    run(&home, "truncate -s 16M ext4.img");
    run(&home, "mkfs.ext4 -q -I256 ext4.img");
    let ext4 = Mounted::new(&home, "-o loop ext4.img", "ext4");
    let xfs = Mounted::xfs(&home, "xfs");
    for (name, original, options) in [("ext4", ext4, "loop"), ("xfs", xfs, "loop,nouuid")] {
        fs::write(original.0.join("file"), noise(1, 9000)).unwrap();
        upload_until_cached(&home, &original.0, &["--name", name]);
        run(&home, &format!("sync -f {name}"));
        run(&home, &format!("cp {name}.img {name}.copy"));
        let copy = Mounted::new(&home, &format!("-o {options} {name}.copy"), "copy");
        assert_eq!(read_by_upload(&home, &copy.0, &["--name", name]), NOTHING);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_file_on_another_disk_is_read_though_its_inode_size_and_times_are_the_same() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    for (content, at) in [("one", "here"), ("two", "there"), ("six", "there")] {
        home.write("file", content.as_bytes());
        let times = [
            "ctime 20200101",
            "ctime_extra 400",
            "mtime 20200101",
            "mtime_extra 400",
        ];
        let script = times
            .map(|field| format!("set_inode_field file {field}\n"))
            .concat();
        home.write("script", format!("write file file\n{script}").as_bytes());
        run(&home, &format!("truncate -s 16M {content}.img"));
        run(&home, &format!("mkfs.ext4 -q -I256 {content}.img"));
        run(&home, &format!("debugfs -w -f script {content}.img"));
        let disk = Mounted::new(&home, &format!("-o loop {content}.img"), at);
        let found = disk.0.join("file").metadata().unwrap();
        assert_eq!(
            (found.ino(), found.ctime_nsec(), found.mtime_nsec()),
            (12, 100, 100)
        );
        home.ok(&["upload", at, "--name", "disk"]);
        assert_eq!(home.ok(&["cat", "disk/file"]), content);
    }
}

#[test]
fn a_file_under_a_write_lease_is_waited_for() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let path = home.write("share/leased", b"old");
    let lease = Lease::take(&path);
    let upload = home.spawn(&["upload", "share"]);
    lease.wait_until_wanted();
    std::io::Write::write_all(&mut &lease.file, b"new").unwrap();
    lease.give_up();
    upload.finish().success();
    assert_eq!(home.ok(&["cat", "share/leased"]), "new");
}

#[test]
fn access_times_are_left_as_they_were() {
    let home = Home::new();
    home.noise("tree/sub/file", 1, 9000);
    home.write("tree/sub/CACHEDIR.TAG", b"not a tag");
    home.write("single", b"x");
    let paths = [
        "tree",
        "tree/sub",
        "tree/sub/file",
        "tree/sub/CACHEDIR.TAG",
        "single",
    ];
    let old = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    for path in paths {
        let file = File::open(home.scratch(path)).unwrap();
        file.set_times(FileTimes::new().set_accessed(old)).unwrap();
    }
    home.ok(&["upload", "tree", "single", "--exclude-caches"]);
    for path in paths {
        let accessed = home.scratch(path).metadata().unwrap().accessed();
        assert_eq!(accessed.unwrap(), old, "{path}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_directory_of_many_names_is_stored_with_no_room_for_a_cache_or_a_temporary_file() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    // More than the 4 MiB of names that are sorted in memory.
    let _source = Volume::tmpfs(home.scratch("tree"), 1);
    for index in 0..18_000 {
        home.write(format!("tree/{index:0250}"), b"");
    }
    // It takes the catalog, but neither the names nor the cache of the files.
    let cache = Volume::tmpfs(home.path().join("cache"), 1);
    let upload = ["--json", "upload", "tree"];
    let ran = home.run(&upload).fails(0, "No space left");
    assert_eq!(ran.json()["uploads"][0]["files"], 18_000);
    assert!(files_under(&cache.join("files")).is_empty());

    let files = Volume::tmpfs(cache.join("files"), 1);
    files.remount_read_only();
    let again = home.run(&upload).fails(0, "Read-only file system");
    assert_eq!(
        again.json()["uploads"][0]["link"],
        ran.json()["uploads"][0]["link"]
    );
}
