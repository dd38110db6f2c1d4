//! Trees on the real file system, stored in memory. This file is what the tests share.

mod browsing;
mod forged;
mod incremental;
mod moving;
mod packs;
mod restoring;
mod restoring_beside;
mod round_trip;
mod searching;
mod sources;
mod staging;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use dhtfs_storage::BlockId;
use tempfile::TempDir;

use super::read::browse::lookup;
use super::*;
use crate::blocks::Progress;
use crate::content::memory::{Memory, noise};
use crate::content::{Convergence, Totals};
use crate::error::{Error, ErrorKind, Result};

const MIB: usize = 1 << 20;

/// A source directory, a destination that does not exist yet, a cache and the blocks.
struct Bench {
    scratch: TempDir,
    source: PathBuf,
    out: PathBuf,
    options: StoreOptions,
    memory: Memory,
}

fn owner() -> Convergence {
    Convergence::private([7; 32])
}

impl Bench {
    fn new() -> Self {
        // Files in memory are read every time, so the tests of the cache need a disk.
        let kind = rustix::fs::statfs(std::env::temp_dir()).unwrap().f_type;
        let scratch = if kind == libc::TMPFS_MAGIC {
            TempDir::new_in("/var/tmp").unwrap()
        } else {
            TempDir::new().unwrap()
        };
        let [source, out, cache] = ["source", "out", "cache"].map(|name| scratch.path().join(name));
        fs::create_dir(&source).unwrap();
        let options = StoreOptions {
            cache: Some(cache),
            packs: true,
            ..StoreOptions::default()
        };
        Self {
            scratch,
            source,
            out,
            options,
            memory: Memory::default(),
        }
    }

    /// For tests that count on the layout of format 1, which follows from the files alone.
    fn without_packs(mut self) -> Self {
        self.options.packs = false;
        self
    }

    /// Writes a file of the source, and the directories on the way.
    fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.source.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    fn store(&self) -> Stored {
        self.store_watched(&())
    }

    fn store_watched(&self, progress: &dyn Progress) -> Stored {
        store_path(
            &self.source,
            &owner(),
            &self.options,
            &self.memory,
            progress,
        )
        .unwrap()
    }

    fn node(&self, stored: &Stored, path: &str) -> Node {
        resolve(
            &self.memory,
            &stored.link,
            stored.metadata.clone(),
            path.as_bytes(),
        )
        .unwrap()
    }

    fn restore(&self, node: &Node, overwrite: bool) -> Result<Restored> {
        restore(
            &self.memory,
            node,
            &self.out,
            &RestoreOptions {
                overwrite,
                ..Default::default()
            },
            &(),
        )
    }

    /// Restores over whatever is at the destination, which must then equal the source.
    fn assert_restores(&self, stored: &Stored) {
        let restored = self.restore(&self.node(stored, ""), true).unwrap();
        assert!(restored.problems.is_empty(), "{:?}", restored.problems);
        assert_eq!(snapshot(&self.out), snapshot(&self.source));
    }

    /// The paths of all stored entries.
    fn paths(&self, stored: &Stored) -> Vec<String> {
        let empty = Node {
            metadata: None,
            content: Content::Directory(Directory(None)),
        };
        let mut paths = Vec::new();
        diff(
            &self.memory,
            &empty,
            &self.node(stored, ""),
            &mut |path, _, _| {
                paths.push(String::from_utf8_lossy(path).into_owned());
                Ok(())
            },
        )
        .unwrap();
        paths
    }

    /// The blocks that `path` itself needs in the given role.
    fn blocks_of(&self, stored: &Stored, path: &str, role: Role) -> Vec<BlockId> {
        let mut seen = Seen::default();
        visit(&self.memory, &stored.link, &mut seen).unwrap();
        let blocks = seen
            .blocks
            .iter()
            .filter(|block| block.0 == path && block.2 == role);
        blocks.map(|block| block.1).collect()
    }
}

impl Drop for Bench {
    /// `remove_dir_all` copes neither with closed directories nor with very deep ones.
    fn drop(&mut self) {
        for [program, options] in [["chmod", "-Rf u+rwX"], ["rm", "-rf"]] {
            Command::new(program)
                .args(options.split(' '))
                .arg(self.scratch.path())
                .status()
                .unwrap();
        }
    }
}

#[derive(Default)]
struct Seen {
    blocks: Vec<(String, BlockId, Role)>,
    unreadable: Vec<String>,
    manifests: std::collections::HashSet<BlockId>,
}

impl Visitor for Seen {
    fn descend(&mut self, manifest: BlockId) -> bool {
        self.manifests.insert(manifest)
    }

    fn block(&mut self, path: &[u8], id: BlockId, role: Role, _length: u32) -> Result<()> {
        self.blocks
            .push((String::from_utf8_lossy(path).into_owned(), id, role));
        Ok(())
    }

    fn unreadable(&mut self, path: &[u8], _id: BlockId, _error: Error) -> Result<()> {
        self.unreadable
            .push(String::from_utf8_lossy(path).into_owned());
        Ok(())
    }
}

/// All that `cp -a` keeps of each entry, read without the code under test.
fn snapshot(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut entries = BTreeMap::new();
    let mut paths = vec![top.to_owned()];
    while let Some(path) = paths.pop() {
        let found = path.symlink_metadata().unwrap();
        let content = if found.is_dir() {
            paths.extend(
                fs::read_dir(&path)
                    .unwrap()
                    .map(|entry| entry.unwrap().path()),
            );
            None
        } else if found.is_file() {
            Some(BlockId::of(&fs::read(&path).unwrap()))
        } else {
            path.read_link()
                .ok()
                .map(|target| BlockId::of(target.as_os_str().as_bytes()))
        };
        let mut buffer = [0; 4096];
        let length = rustix::fs::llistxattr(&path, &mut buffer[..]).unwrap_or(0);
        let names = buffer[..length]
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        let value = |name: &[u8]| {
            let mut value = [0; 4096];
            let length = rustix::fs::lgetxattr(&path, name, &mut value[..]).unwrap();
            (name.to_vec(), value[..length].to_vec())
        };
        let xattrs: BTreeMap<_, _> = names.map(value).collect();
        let ids = (found.uid(), found.gid(), found.nlink(), found.rdev());
        let time = (found.mtime(), found.mtime_nsec());
        let description = format!("{:o} {ids:?} {time:?} {content:?} {xattrs:?}", found.mode());
        entries.insert(path.strip_prefix(top).unwrap().to_owned(), description);
    }
    entries
}

fn names_in(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries
        .map(|e| e.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn messages(problems: &Problems) -> String {
    problems
        .first
        .iter()
        .map(|problem| format!("{problem}\n"))
        .collect()
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Runs `test` in a process of its own that is not root, so that permissions apply and limits
/// may be lowered.
fn as_ordinary_user(test: impl FnOnce()) {
    const MARK: &str = "DHTFS_TEST_CHILD";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let mut command = Command::new("/proc/self/exe");
    command
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(MARK, "1");
    if is_root() {
        command.uid(65_534).gid(65_534).env_remove("TMPDIR");
    }
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        printed.contains("ok. 1 passed"),
        "{printed}{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
