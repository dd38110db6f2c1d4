//! A second home of the same owner, whose job backs up a tree that changes a little each time.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use fastrand::Rng;

use crate::cluster::*;

pub const NAME: &str = "nightly";
pub const KEPT: usize = 4;
/// Enough for several packs, most of which a run inherits.
const FILES: u64 = 200;
const FILE_BYTES: usize = 7000;
const CHANGED: usize = 10;

pub struct Job {
    pub home: Home,
    pub files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Job {
    /// Gives `home` the owner of `owner`, a tree and the job.
    pub fn new(home: Home, owner: &Home) -> Self {
        let kit = owner.scratch("kit");
        for (home, action) in [(owner, "export"), (&home, "import")] {
            let mut command = home.command(&["key", action, kit.to_str().unwrap()]);
            command.env("DHTFS_PASSPHRASE", "a throwaway passphrase");
            Running::start(command, None).finish().success();
        }
        let tree = home.scratch(NAME);
        let config =
            format!("[jobs.{NAME}]\npaths = [{tree:?}]\nkeep-last = {KEPT}\ncheck = '25%'");
        fs::write(home.path().join("config.toml"), config).unwrap();
        let mut job = Self {
            home,
            files: BTreeMap::new(),
        };
        (0..FILES).for_each(|file| job.write(file, file));
        job
    }

    pub fn change(&mut self, rng: &mut Rng) {
        for _ in 0..CHANGED {
            self.write(rng.u64(..FILES), rng.u64(..));
        }
    }

    /// The step that a killed run had started goes on by itself, and holds the job's lock.
    pub fn wait_idle(&self) {
        wait_until("the job has ended", || {
            self.home.json(&["jobs"])["jobs"][0]["running"] == false
        });
    }

    fn write(&mut self, file: u64, seed: u64) {
        let path = PathBuf::from(format!("{}/{file}", file % 8));
        let bytes = noise(seed, FILE_BYTES);
        self.home.write(PathBuf::from(NAME).join(&path), &bytes);
        self.files.insert(path, bytes);
    }
}
