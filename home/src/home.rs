//! Where things lie in a home, and who may use it.

use std::fs::{self, DirEntry};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, io};

use dhtfs_certs::Keyring;
use dhtfs_certs::file::{self, FileError};
use rustix::fs::{Access, access};
use rustix::io::Errno;

use crate::{HomeError, Paths};

const CATALOG_CACHE_PREFIX: &str = "catalog-";

/// A home's directory, which need not exist yet.
#[derive(Clone, Debug)]
pub struct Home {
    root: PathBuf,
}

impl Home {
    /// The directory in [`cache`](Self::cache) of what earlier uploads stored for each file.
    pub const FILE_CACHE: &str = "files";
    /// The directory in [`cache`](Self::cache) of which blocks and packs each name's last tree has.
    pub const TREE_CACHE: &str = "trees";
    /// The lock file in [`pointer_cache`](Self::pointer_cache).
    pub const POINTER_LOCK: &str = "lock";

    /// The home in the directory `root`.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    /// The home of a user who names none, unless the user has no home directory.
    pub fn by_default() -> Option<Self> {
        let data: PathBuf = env::var_os("XDG_DATA_HOME")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .or_else(|| Some(env::home_dir()?.join(".local/share")))?;
        Some(Self::at(data.join("dhtfs")))
    }

    /// The directory itself.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The directory of the member's, the owner's and the device's keys.
    pub fn keys(&self) -> PathBuf {
        self.root.join("keys")
    }

    /// The files in [`keys`](Self::keys) that make the home a member of a ring.
    pub fn keyring(&self) -> Keyring {
        Keyring::new(self.keys())
    }

    /// The file of the owner's secret, or in a locked home of the keys that stand in for it.
    pub fn owner_key(&self) -> PathBuf {
        self.keys().join("owner")
    }

    /// An empty file that says that the home has had an owner. It lies outside `keys/`, so that it
    /// outlasts the loss of that whole directory.
    pub fn owner_marker(&self) -> PathBuf {
        self.root.join("has-owner")
    }

    /// The directory of this device's key and upload numbers.
    pub fn device(&self) -> PathBuf {
        self.keys().join("device")
    }

    /// The same in a locked home. It lies apart, so that locking can prepare it before it counts.
    pub fn locked_device(&self) -> PathBuf {
        self.keys().join("locked-device")
    }

    /// The file of how the job with this `key` has fared.
    pub fn job_state(&self, key: &str) -> PathBuf {
        self.jobs().join(key)
    }

    /// The directory of the jobs' state files.
    pub fn jobs(&self) -> PathBuf {
        self.root.join("jobs")
    }

    /// The lock that a run of the job with this `key` holds.
    pub fn job_lock(&self, key: &str) -> PathBuf {
        self.locks().join(format!("job-{key}"))
    }

    /// The file of the backups that are not to be called late.
    pub fn dismissed(&self) -> PathBuf {
        self.root.join("dismissed")
    }

    /// The file of where each rotating check of the data goes on.
    pub fn check_cursors(&self) -> PathBuf {
        self.root.join("checked")
    }

    /// The file of the node's settings and the jobs.
    pub fn config(&self) -> PathBuf {
        self.root.join("config.toml")
    }

    /// The directory of what only saves time.
    pub fn cache(&self) -> PathBuf {
        self.root.join("cache")
    }

    /// The cache of the catalog whose format and address are in `name`.
    pub fn catalog_cache(&self, name: &str) -> PathBuf {
        self.cache().join(format!("{CATALOG_CACHE_PREFIX}{name}"))
    }

    /// Whether any catalog is cached.
    pub fn has_catalog_cache(&self) -> bool {
        let is_catalog = |entry: DirEntry| {
            (entry.file_name().to_string_lossy()).starts_with(CATALOG_CACHE_PREFIX)
        };
        fs::read_dir(self.cache()).is_ok_and(|cache| cache.flatten().any(is_catalog))
    }

    /// The directory of what the home has seen of published links.
    pub fn pointer_cache(&self) -> PathBuf {
        self.cache().join("pointers")
    }

    pub(crate) fn locks(&self) -> PathBuf {
        self.root.join("locks")
    }

    /// The node's store and state files.
    pub fn paths(&self) -> Paths {
        Paths {
            store: self.root.join("store"),
            peers: self.root.join("peers"),
            revoked: self.root.join("revoked"),
            owners: self.root.join("owners"),
            last_run: self.root.join("last-run"),
        }
    }

    /// The directories that may be links to another disk, or mounted from one.
    pub fn relocatable_parts(&self) -> [PathBuf; 3] {
        [self.paths().store, self.cache(), self.keys()]
    }

    /// Moves the owner's key into a new directory of the home, and returns that. `with_ring` also
    /// moves the membership and the store, and forgets the ring. Hold the keyring's lock.
    pub fn set_owner_aside(&self, with_ring: bool) -> Result<PathBuf, HomeError> {
        let now: Duration = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let aside: PathBuf = self.root.join(format!("unused-{}", now.as_nanos()));
        let set_aside = |entry: &str| {
            let from: PathBuf = self.root.join(entry);
            file::create_directory(&aside)?;
            let moved: io::Result<()> = fs::rename(&from, aside.join(entry.replace('/', "-")));
            moved.map_err(FileError::of("move", &from))
        };
        // In this order, a move that is cut short leaves a home in which it can be repeated.
        if with_ring {
            self.paths().forget_ring()?;
            if self.paths().store.exists() {
                set_aside("store")?;
            }
        }
        set_aside("keys/owner")?;
        if with_ring {
            set_aside("keys/credentials")?;
            set_aside("keys/authority")?;
        }
        Ok(aside)
    }

    /// Whether the home's node has a store that this process may read but not write.
    pub fn has_read_only_store(&self) -> bool {
        let writable: Result<(), Errno> = access(self.paths().store, Access::WRITE_OK);
        matches!(writable, Err(Errno::ROFS | Errno::ACCESS))
    }

    /// Whether not even root can write anywhere in the home. Its parts may be on different disks.
    fn is_on_read_only_disk(&self) -> bool {
        let mut parts =
            (self.relocatable_parts().into_iter()).chain([self.root.clone(), self.locks()]);
        parts.all(|part| {
            matches!(
                access(part, Access::WRITE_OK),
                Err(Errno::ROFS | Errno::NOENT)
            )
        })
    }

    /// Keeps root out of another user's home, where it would leave files that they cannot read.
    pub fn refuse_intrusion(&self) -> Result<(), HomeError> {
        let owner: io::Result<u32> = self
            .keys()
            .join("credentials")
            .metadata()
            .map(|it| it.uid());
        let is_root: bool = rustix::process::geteuid().is_root();
        match owner {
            Ok(user @ 1..) if is_root && !self.is_on_read_only_disk() => {
                Err(HomeError::OtherUser {
                    root: self.root.clone(),
                    user,
                })
            }
            _ => Ok(()),
        }
    }
}
