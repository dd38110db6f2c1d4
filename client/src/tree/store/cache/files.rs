//! Which files in the home hold the caches of a source, and when they are removed.
//!
//! A complete cache is called `PATH-NAME`, after keyed digests of the source's path and of the name
//! that it was stored under, so that either finds it. An upload writes `PATH-NAME-RANDOM` and
//! renames that when it succeeds. No choice made here can store wrong bytes, since each entry is
//! checked against its file's stamp; so no lock is needed, and errors only cost reading.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use data_encoding::HEXLOWER;
use dhtfs_home::Home;
use dhtfs_storage::BlockId;

use crate::content::Convergence;

/// How many caches of each sort an upload reads, for its path and again for its name.
const MAX_COMPLETE: usize = 2;
const MAX_PARTIAL: usize = 3;
/// The label from which the path's key is derived. In format 1 that key alone named a cache.
const PATH_LABEL: &[u8] = b"dhtfs-cache-v1\0\0";
const NAME_LABEL: &[u8] = b"dhtfs-cache-name";

/// The caches that bear on one upload, under one secret.
pub(crate) struct CacheFiles {
    directory: PathBuf,
    /// `PATH-NAME`.
    own_name: String,
    /// The caches to read.
    earlier: Vec<PathBuf>,
    /// Those that nobody will read again.
    surplus: Vec<PathBuf>,
}

struct Found {
    path: PathBuf,
    is_same_path: bool,
    is_same_name: bool,
    is_complete: bool,
    bytes: u64,
    written: SystemTime,
}

impl CacheFiles {
    pub fn find(
        cache: &Path,
        source: &Path,
        name: Option<&OsStr>,
        convergence: &Convergence,
    ) -> Self {
        let path_key = file_key(PATH_LABEL, source.as_os_str(), convergence);
        let name_key = file_key(NAME_LABEL, name.unwrap_or(source.as_os_str()), convergence);
        let directory = cache.join(Home::FILE_CACHE);
        let mut found = list(&directory, &path_key, &name_key);
        // Other paths are of use only to an upload that has no cache of its own yet.
        if (found.iter()).any(|it| it.is_same_path && it.is_same_name && it.is_complete) {
            found.retain(|it| it.is_same_path);
        }
        // The best partial cache is the one that got furthest; the best complete one, the newest.
        found.sort_by_key(|it| Reverse((if it.is_complete { 0 } else { it.bytes }, it.written)));

        let mut earlier = Vec::new();
        let first_format = directory.join(&path_key);
        let mut surplus = vec![first_format.with_extension("new"), first_format];
        let mut ranks = [[0; 2]; 2];
        for file in found {
            let rank = &mut ranks[usize::from(file.is_same_path)][usize::from(file.is_complete)];
            *rank += 1;
            let limit = if file.is_complete {
                MAX_COMPLETE
            } else {
                MAX_PARTIAL
            };
            if *rank <= limit {
                earlier.push(file.path);
            } else if file.is_same_path || !file.is_complete {
                // A complete cache of another path may serve another source with the same name.
                surplus.push(file.path);
            }
        }
        Self {
            directory,
            own_name: format!("{path_key}-{name_key}"),
            earlier,
            surplus,
        }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn earlier(&self) -> &[PathBuf] {
        &self.earlier
    }

    /// Removes the surplus caches. With `is_distrusted` it removes all, so that an entry which the
    /// user suspects cannot come back.
    pub fn tidy(&self, is_distrusted: bool) {
        remove(&self.surplus);
        if is_distrusted {
            remove(&self.earlier);
        }
    }

    pub fn create_partial(&self, random: &[u8; 16]) -> io::Result<(File, PathBuf)> {
        (DirBuilder::new().recursive(true).mode(0o700)).create(&self.directory)?;
        let name = format!("{}-{}", self.own_name, HEXLOWER.encode(&random[..8]));
        let path = self.directory.join(name);
        let mut options = OpenOptions::new();
        let file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path)?;
        Ok((file, path))
    }

    /// Makes `partial` the complete cache. Removes `superseded`, and the earlier tries.
    pub fn complete(&self, partial: &Path, superseded: &[PathBuf]) -> io::Result<()> {
        let complete = self.directory.join(&self.own_name);
        match fs::rename(partial, &complete) {
            // Another upload of this source has finished first, and has left its own.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            renamed => renamed?,
        }
        let is_try = |path: &&PathBuf| {
            let name = path.file_name().unwrap_or_default();
            name.as_bytes().starts_with(self.own_name.as_bytes())
        };
        let replaced = self.earlier.iter().filter(is_try).chain(superseded);
        remove(replaced.filter(|path| **path != complete));
        Ok(())
    }
}

/// The caches in `directory` that have one of the keys.
fn list(directory: &Path, path_key: &str, name_key: &str) -> Vec<Found> {
    let found = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let mut parts = name.to_str()?.split('-');
        let is_same_path = parts.next()? == path_key;
        let is_same_name = parts.next()? == name_key;
        let metadata = (is_same_path || is_same_name)
            .then(|| entry.metadata())?
            .ok()?;
        metadata.is_file().then_some(Found {
            path: entry.path(),
            is_same_path,
            is_same_name,
            is_complete: parts.next().is_none(),
            bytes: metadata.len(),
            written: metadata.modified().ok()?,
        })
    };
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.map_while(Result::ok).filter_map(found).collect()
}

fn remove<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) {
    for path in paths {
        // One that stays takes room, and does no other harm.
        let _ = fs::remove_file(path);
    }
}

/// The file with `extension` that describes the last tree stored under `name`.
pub(crate) fn index_path(
    cache: &Path,
    name: &OsStr,
    convergence: &Convergence,
    extension: &str,
) -> PathBuf {
    let file: String = format!("{}.{extension}", file_key(NAME_LABEL, name, convergence));
    cache.join(Home::TREE_CACHE).join(file)
}

fn file_key(label: &[u8], text: &OsStr, convergence: &Convergence) -> String {
    let digest = BlockId::of(text.as_bytes());
    HEXLOWER.encode(&convergence.derive(&[label, digest.as_bytes()].concat())[..16])
}
