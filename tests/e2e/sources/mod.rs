//! Uploads from sources that change, hide or lead elsewhere. This file is what the tests share.

mod changes;
mod excludes;
mod lease;
mod mounts;
mod moves;
mod output;

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::awkward::tool;
use crate::support::cluster::*;

/// A directory on a disk. `/tmp` may be in memory, where every file is read every time.
fn on_disk() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Runs a program that must succeed, in the scratch directory.
#[track_caller]
fn run(home: &Home, line: &str) {
    let words: Vec<&str> = line.split(' ').collect();
    tool(home, words[0], &words[1..]).success();
}

/// Uploads `directory`, and returns the names of the files in it that the kernel saw being read.
#[track_caller]
fn read_by_upload(home: &Home, directory: &Path, flags: &[&str]) -> Vec<String> {
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watcher, directory, WatchFlags::ACCESS).unwrap();
    home.ok(&[&["upload", text(directory)], flags].concat());
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    let mut names = BTreeSet::new();
    while let Ok(event) = events.next() {
        if !event.events().contains(inotify::ReadFlags::ISDIR) {
            names.extend(
                event
                    .file_name()
                    .map(|name| name.to_str().unwrap().to_owned()),
            );
        }
    }
    names.into_iter().collect()
}

/// The entries of a stored directory.
fn stored_names(home: &Home, source: &str) -> Vec<String> {
    let listed = home.json(&["ls", source]);
    let entries = listed["entries"].as_array().unwrap().iter();
    entries
        .map(|entry| entry["name"].as_str().unwrap().to_owned())
        .collect()
}

/// What the first upload of a command's JSON left out, each as `path: reason`.
fn left_out(document: &Value) -> Vec<String> {
    let entries = document["uploads"][0]["left_out"]
        .as_array()
        .unwrap()
        .iter();
    let field = |entry: &Value, key: &str| entry[key].as_str().unwrap().to_owned();
    entries
        .map(|it| format!("{}: {}", field(it, "path"), field(it, "reason")))
        .collect()
}

/// A mount of a kind that `Volume` does not make, which is unmounted when this is dropped.
struct Mounted(PathBuf);

impl Mounted {
    /// Runs `mount ARGUMENTS AT` in the scratch directory.
    fn new(home: &Home, arguments: &str, at: &str) -> Self {
        fs::create_dir_all(home.scratch(at)).unwrap();
        run(home, &format!("mount {arguments} {at}"));
        Self(home.scratch(at))
    }

    /// An XFS in the image `AT.img`.
    fn xfs(home: &Home, at: &str) -> Self {
        run(home, &format!("truncate -s 300M {at}.img"));
        run(home, &format!("mkfs.xfs -q {at}.img"));
        Self::new(home, &format!("-o loop {at}.img"), at)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-cl").arg(&self.0).output();
    }
}
