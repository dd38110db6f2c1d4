//! Where things lie in a home, and the locks that say who runs its node.

use std::env;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dhtfs_certs::file::{self, FileError};
use dhtfs_certs::{Authority, Credentials, Keyring};
use dhtfs_chord::{Member, MemberState};
use dhtfs_node::{LastRun, Paths};
use dhtfs_rpc::{StateError, load_state};
use rustix::fs::{Access, access};
use rustix::io::Errno;

use crate::failure::{Exit, Failure};

/// The copies that a ring keeps unless `dhtfs init` is told otherwise.
pub const DEFAULT_COPIES: u8 = 3;

#[derive(Clone, Debug)]
pub struct Home {
    root: PathBuf,
}

/// The kernel drops these with the process that holds them, so none can go stale.
#[derive(Clone, Copy, Debug)]
pub enum Lock {
    /// Held by `dhtfs node` from its start. A node inside another command makes way for it.
    Daemon,
    /// Held by whichever process runs the node or is starting it.
    Store,
    /// Held by that process while the node answers where [`Home::last_run`] says.
    Serving,
}

impl Home {
    pub fn at(root: PathBuf) -> Self {
        Self { root }
    }

    /// The home that was `given`, or else the default one.
    pub fn locate(given: Option<PathBuf>) -> Result<Self, Failure> {
        let data = env::var_os("XDG_DATA_HOME")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .or_else(|| Some(env::home_dir()?.join(".local/share")));
        let root = given.or_else(|| Some(data?.join("dhtfs")));
        let unknown = "cannot tell where your home directory is; give --home or set DHTFS_HOME";
        root.map(Self::at).ok_or_else(|| Failure::usage(unknown))
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn keys(&self) -> PathBuf {
        self.root.join("keys")
    }

    pub fn config(&self) -> PathBuf {
        self.root.join("config.toml")
    }

    pub fn paths(&self) -> Paths {
        Paths {
            store: self.root.join("store"),
            peers: self.root.join("peers"),
            revoked: self.root.join("revoked"),
            owners: self.root.join("owners"),
            last_run: self.root.join("last-run"),
        }
    }

    pub fn keyring(&self) -> Keyring {
        Keyring::new(self.keys())
    }

    /// The home's credentials, or an error that says how to get some.
    pub fn credentials(&self) -> Result<Credentials, Failure> {
        self.credentials_unless_new()?.ok_or_else(|| {
            Failure::other(format!(
                "{:?} is in no ring yet; start one with `dhtfs upload`, or use `dhtfs join TICKET` \
                 or `dhtfs key import FILE`",
                self.root
            ))
        })
    }

    /// The home's credentials, or `None` if it was never in a ring. It fails if they are lost.
    pub fn credentials_unless_new(&self) -> Result<Option<Credentials>, Failure> {
        let paths: Paths = self.paths();
        // The traces are read first, since a ring's founding writes them after the credentials.
        let traces: [PathBuf; 3] = [paths.peers, paths.last_run, paths.store.join("checkpoint")];
        let was_in_ring: bool = traces.iter().any(|trace| trace.exists());
        match self.keyring().credentials()? {
            None if was_in_ring => Err(Failure::other(format!(
                "{:?} was in a ring, but has no keys/credentials; go back in with `dhtfs key import \
                 FILE` or `dhtfs join TICKET`, or found a new ring with `dhtfs init`",
                self.root
            ))),
            credentials => Ok(credentials),
        }
    }

    /// The home's credentials, after founding a ring if it had none.
    pub fn credentials_or_found(&self, copies: u8) -> Result<Credentials, Failure> {
        let keyring = self.keyring();
        if let Some(credentials) = keyring.credentials()? {
            return Ok(credentials);
        }
        let _lock = keyring.lock()?;
        match self.credentials_unless_new()? {
            Some(credentials) => Ok(credentials),
            None => Ok(keyring.found(copies)?),
        }
    }

    /// Moves `entry`, a file or directory of the home, into the directory `aside`.
    pub fn set_aside(&self, entry: &str, aside: &Path) -> Result<(), FileError> {
        let from: PathBuf = self.root.join(entry);
        file::create_directory(aside)?;
        let moved: io::Result<()> = fs::rename(&from, aside.join(entry.replace('/', "-")));
        moved.map_err(FileError::of("move", &from))
    }

    /// Whether the home's node has a store that this process may read but not write.
    pub fn has_read_only_store(&self) -> bool {
        let writable: Result<(), Errno> = access(self.paths().store, Access::WRITE_OK);
        matches!(writable, Err(Errno::ROFS | Errno::ACCESS))
    }

    /// Whether not even root can write anywhere in the home. Its parts may be on different disks.
    fn is_on_read_only_disk(&self) -> bool {
        ["", "keys", "store", "cache", "locks"].iter().all(|part| {
            let writable: Result<(), Errno> = access(self.root.join(part), Access::WRITE_OK);
            matches!(writable, Err(Errno::ROFS | Errno::NOENT))
        })
    }

    /// Fails if the home's node has run and its store is gone, as when a disk is not mounted.
    pub fn ensure_store_is_there(&self) -> Result<(), Failure> {
        let store = self.paths().store;
        let segments = store.join("segments");
        let had_blocks = |last: LastRun| last.member.standing != MemberState::Left;
        let is_there = segments.exists() || store.join("checkpoint").exists();
        if is_there || !self.last_run()?.is_some_and(had_blocks) {
            return Ok(());
        }
        Err(Failure::other(format!(
            "the node's store is gone from {store:?}; is its disk mounted? If it is lost for good, \
             make the directory {segments:?} to start with an empty one"
        )))
    }

    /// The ring's authority, which the command needs in order to `action`.
    pub fn authority(&self, action: &str) -> Result<Authority, Failure> {
        self.credentials()?;
        self.keyring().authority()?.ok_or_else(|| {
            let why = format!(
                "this home does not keep the ring's authority key; {action} on the home that \
                 founded the ring, or on one that has imported its recovery kit"
            );
            Failure::new(Exit::NotAllowed, why)
        })
    }

    /// The ring's nodes, as this home last knew them.
    pub fn peers(&self) -> Result<Vec<Member>, Failure> {
        Ok(self.paths().load_peers()?)
    }

    /// How the node last ran. A damaged record counts as none, as it does for the node.
    pub fn last_run(&self) -> Result<Option<LastRun>, Failure> {
        match load_state(&self.paths().last_run) {
            Err(StateError::Damaged(_)) => Ok(None),
            loaded => Ok(loaded?),
        }
    }

    /// How `dhtfs node` is running, if it is up.
    pub fn running_daemon(&self) -> Result<Option<LastRun>, Failure> {
        let is_up = self.is_locked(Lock::Daemon)? && self.is_locked(Lock::Serving)?;
        Ok(self.last_run()?.filter(|_| is_up))
    }

    /// Keeps root out of another user's home, where it would leave files that they cannot read.
    pub fn refuse_intrusion(&self) -> Result<(), Failure> {
        let owner = self
            .keys()
            .join("credentials")
            .metadata()
            .map(|it| it.uid());
        let is_root: bool = rustix::process::geteuid().is_root();
        match owner {
            Ok(user @ 1..) if is_root && !self.is_on_read_only_disk() => Err(Failure::new(
                Exit::NotAllowed,
                format!(
                    "{:?} belongs to user {user}, who could not use it after root; run dhtfs as \
                     that user, or give root a home of its own with `dhtfs key import`",
                    self.root
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Takes `lock` if it is free.
    pub fn try_lock(&self, lock: Lock) -> Result<Option<File>, FileError> {
        let path = self.lock_path(lock);
        let file = file::open_lock(&path)?;
        Ok(was_taken(file.try_lock(), &path)?.then_some(file))
    }

    /// Takes `lock`, which others hold only for a moment.
    pub fn lock(&self, lock: Lock) -> Result<File, FileError> {
        file::lock(&self.lock_path(lock))
    }

    /// Whether any process holds `lock`. Asking writes nothing, and makes
    /// [`try_lock`](Self::try_lock) fail for a moment.
    pub fn is_locked(&self, lock: Lock) -> Result<bool, Failure> {
        let path = self.lock_path(lock);
        let file = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(false),
            opened => opened.map_err(FileError::of("open", &path))?,
        };
        Ok(!was_taken(file.try_lock_shared(), &path)?)
    }

    fn lock_path(&self, lock: Lock) -> PathBuf {
        self.root.join("locks").join(match lock {
            Lock::Daemon => "daemon",
            Lock::Store => "store",
            Lock::Serving => "serving",
        })
    }
}

fn was_taken(attempt: Result<(), TryLockError>, path: &Path) -> Result<bool, FileError> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(FileError::of("lock", path)(cause)),
    }
}
