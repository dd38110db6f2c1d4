//! File systems that a test makes, breaks and takes away again. All of them need root.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use tempfile::NamedTempFile;

use super::process::{Running, noise, wait_until};

/// Where distributions keep OpenSSH's SFTP server.
const SFTP_SERVERS: [&str; 3] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
];

/// A mounted file system, which is unmounted when this is dropped.
///
/// Each constructor makes the mount point if it is missing. Sizes are in MiB.
pub struct Volume {
    path: PathBuf,
    /// Kept until the unmount: the image behind a loop device, and the processes behind sshfs.
    image: Option<NamedTempFile>,
    servers: Vec<Child>,
}

impl Volume {
    /// A tmpfs.
    pub fn tmpfs(at: impl AsRef<Path>, mib: u64) -> Self {
        let volume = Self::at(at);
        let size = format!("size={mib}m");
        volume.run("mount", &["-t", "tmpfs", "-o", &size, "tmpfs"]);
        volume
    }

    /// A ramfs, which has no extended attributes and no ACLs. It has no limit, so never fill it.
    pub fn ramfs(at: impl AsRef<Path>) -> Self {
        let volume = Self::at(at);
        volume.run("mount", &["-t", "ramfs", "ramfs"]);
        volume
    }

    /// An ext4 with no blocks reserved for root and no `lost+found`.
    pub fn ext4(at: impl AsRef<Path>, mib: u64) -> Self {
        let mut volume = Self::at(at);
        let image = volume.format(mib, "mkfs.ext4", &["-q", "-m0", "-b4096", "-I256"]);
        volume.run("mount", &["-o", "loop", &image]);
        fs::remove_dir(volume.join("lost+found")).unwrap();
        volume
    }

    /// A btrfs of at least 128 MiB. The image is sparse, so a large one costs nothing.
    pub fn btrfs(at: impl AsRef<Path>, mib: u64) -> Self {
        let mut volume = Self::at(at);
        let image = volume.format(mib, "mkfs.btrfs", &["-q"]);
        volume.run("mount", &["-o", "loop", &image]);
        volume
    }

    /// An exFAT through FUSE, which ignores case and has no modes, owners or links.
    pub fn exfat(at: impl AsRef<Path>, mib: u64) -> Self {
        let mut volume = Self::at(at);
        let image = volume.format(mib, "mkfs.exfat", &[]);
        volume.run("mount", &["-t", "exfat-fuse", "-o", "loop", &image]);
        volume
    }

    /// The directory `served` through sshfs, which talks to a local SFTP server with no network.
    pub fn sshfs(at: impl AsRef<Path>, served: &Path) -> Self {
        let mut volume = Self::at(at);
        let program = SFTP_SERVERS.iter().find(|path| Path::new(path).exists());
        let server = Command::new(program.expect("sftp-server is installed"));
        let mut client = Command::new("sshfs");
        client.arg(format!(":{}", served.display()));
        client.arg(&volume.path).args(["-f", "-o", "passive"]);
        let (near, far) = UnixStream::pair().unwrap();
        for (mut command, socket) in [(server, far), (client, near)] {
            command.stdin(OwnedFd::from(socket.try_clone().unwrap()));
            command.stdout(OwnedFd::from(socket));
            volume.servers.push(command.spawn().unwrap());
        }
        wait_until("sshfs is mounted", || {
            let status = Command::new("mountpoint").arg(&volume.path).output();
            status.unwrap().status.success()
        });
        volume
    }

    /// The mount point.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A path on the volume.
    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// Makes every write to an ext4 or a btrfs hang until the result is dropped.
    ///
    /// A process that hangs in a write cannot be killed. So keep the result in a variable that is
    /// declared after the nodes: a test that fails then thaws before it waits for them.
    pub fn freeze(&self) -> Frozen {
        self.run("fsfreeze", &["--freeze"]);
        Frozen(self.path.clone())
    }

    /// Makes an ext4 answer with `EIO` from now on, as a disk that has died does.
    pub fn shut_down(&self) {
        self.run("xfs_io", &["-x", "-c", "shutdown"]);
    }

    /// Makes it read-only. The kernel refuses that while a file on it is open for writing.
    pub fn remount_read_only(&self) {
        self.run("mount", &["-o", "remount,ro"]);
    }

    /// Undoes [`Self::remount_read_only`].
    pub fn remount_read_write(&self) {
        self.run("mount", &["-o", "remount,rw"]);
    }

    /// Makes an ext4 read-only under its open files, as it does itself after an error. For good.
    pub fn fail_read_only(&self) {
        self.run("mount", &["-o", "remount,errors=remount-ro"]);
        self.run("mount", &["-o", "remount,abort"]);
    }

    /// Takes all the room that is left with a new file called `name`, and returns its path.
    pub fn fill(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.join(name);
        let mut file = File::create_new(&path).unwrap();
        // A large write can be refused while small ones still fit, and a sync can free some room.
        for length in [1 << 20, 4096, 512] {
            let bytes = noise(0, length);
            let error = loop {
                if let Err(error) = file.write_all(&bytes) {
                    break error;
                }
            };
            let full = [ErrorKind::StorageFull, ErrorKind::QuotaExceeded];
            assert!(full.contains(&error.kind()), "{error}");
            let _ = file.sync_all();
        }
        path
    }

    fn at(path: impl AsRef<Path>) -> Self {
        fs::create_dir_all(&path).unwrap();
        Self {
            path: path.as_ref().canonicalize().unwrap(),
            image: None,
            servers: Vec::new(),
        }
    }

    /// Makes an image with `mkfs`, and returns its path.
    fn format(&mut self, mib: u64, mkfs: &str, args: &[&str]) -> String {
        let image = self.image.insert(NamedTempFile::new().unwrap());
        image.as_file().set_len(mib << 20).unwrap();
        run(mkfs, args, image.path());
        image.path().to_str().unwrap().to_owned()
    }

    #[track_caller]
    fn run(&self, program: &str, args: &[&str]) {
        run(program, args, &self.path);
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        thaw(&self.path);
        // Lazily, since a node may still have files open. The loop device goes with the last one.
        let _ = Command::new("umount").arg("-l").arg(&self.path).output();
        for server in &mut self.servers {
            let _ = server.kill();
            let _ = server.wait();
        }
    }
}

/// A frozen volume, which is thawed when this is dropped.
#[must_use = "the volume thaws when this is dropped"]
pub struct Frozen(PathBuf);

impl Drop for Frozen {
    fn drop(&mut self) {
        thaw(&self.0);
    }
}

/// Thaws the volume at `path`, if one is mounted there and frozen.
fn thaw(path: &Path) {
    // On a bare mount point, `fsfreeze` would act on the file system around it.
    let mounted = Command::new("mountpoint").arg(path).output();
    if mounted.is_ok_and(|output| output.status.success()) {
        let _ = Command::new("fsfreeze").arg("-u").arg(path).output();
    }
}

#[track_caller]
fn run(program: &str, args: &[&str], path: &Path) {
    let mut command = Command::new(program);
    command.args(args).arg(path);
    Running::start(command, None).finish().success();
}
