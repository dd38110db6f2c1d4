//! Devices upload, remove and prune under seeded faults, and every version must stay whole.
//!
//! The seed fixes the script and the faults; the threads of the real client and nodes interleave
//! freely. `DHTFS_MODEL_SEEDS=100..200` runs other seeds.

mod world;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dhtfs_client::{Client, Input, Problems, Result, UploadOptions, Version, internal};
use dhtfs_storage::BlockId;
use fastrand::Rng;
use tempfile::TempDir;

use self::world::{Fate, Fuse, NODES, World};
use crate::support::cluster::{files_under, noise, poll, wait_until};

const STEPS: usize = 60;
const SEEDS_AT_ONCE: usize = 12;
/// Few, so that uploads keep reusing blocks that a prune has reason to free.
const CONTENTS: u64 = 5;
const MAX_STALLED: usize = 3;

#[test]
fn no_listed_or_acknowledged_version_ever_loses_a_block() {
    let seeds = std::env::var("DHTFS_MODEL_SEEDS").unwrap_or(format!("0..{SEEDS_AT_ONCE}"));
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap()).collect();
    for seeds in seeds.chunks(SEEDS_AT_ONCE) {
        thread::scope(|scope| {
            for &seed in seeds {
                let named = thread::Builder::new().name(format!("seed {seed}"));
                named.spawn_scoped(scope, move || run(seed)).unwrap();
            }
        });
    }
}

fn run(seed: u64) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_time()
        .build()
        .unwrap();
    let mut model = Model::new(World::start(runtime.handle(), seed), seed);
    for _ in 0..STEPS {
        model.step();
        model.check();
    }
    model.calm();
}

/// What the devices have been told, and what they have asked for.
#[derive(Default)]
struct Promises {
    acknowledged: Vec<Version>,
    /// Asked for, whether or not the request got through.
    removed: HashSet<BlockId>,
}

/// A command on a thread of its own.
struct Job {
    thread: JoinHandle<()>,
    fuse: Arc<Fuse>,
}

struct Model {
    rng: Rng,
    world: Arc<World>,
    root: TempDir,
    /// Sees every node, and does nothing until the faults are over.
    observer: Client,
    promises: Arc<Mutex<Promises>>,
    stalled: Vec<Job>,
    script: Vec<String>,
}

impl Model {
    fn new(world: Arc<World>, seed: u64) -> Self {
        let root = tempfile::tempdir().unwrap();
        let path = |name: &str| root.path().join(name);
        for content in 0..CONTENTS {
            // Each tree shares a block with the one before and the one after.
            let tree = path(&format!("tree{content}"));
            fs::create_dir(&tree).unwrap();
            fs::write(tree.join("a"), noise(content, 5000)).unwrap();
            fs::write(tree.join("b"), noise((content + 1) % CONTENTS, 5000)).unwrap();
        }
        let observer = Client::new(
            path("observer"),
            world.connect(None, Fuse::after(i64::MAX)).unwrap(),
        );
        let first = observer.upload(
            "first".as_ref(),
            Input::Stream(&mut &b"!"[..]),
            &UploadOptions::default(),
            &(),
        );
        let acknowledged = vec![first.unwrap().version];
        for device in 0..NODES {
            copy_files(&path("observer/keys"), &path(&format!("home{device}/keys")));
        }
        let promises = Arc::new(Mutex::new(Promises {
            acknowledged,
            ..Promises::default()
        }));
        Self {
            rng: Rng::with_seed(seed),
            world,
            root,
            observer,
            promises,
            stalled: Vec::new(),
            script: Vec::new(),
        }
    }

    fn step(&mut self) {
        let (device, pick, promises) = (
            self.rng.usize(..NODES),
            self.rng.usize(..),
            self.promises.clone(),
        );
        match self.rng.u8(..100) {
            _ if self.stalled.len() > MAX_STALLED => self.resume(),
            0..30 => {
                let tree = self.path(format!("tree{}", pick as u64 % CONTENTS));
                // One copy lets the smaller side of a partition go on, unknown to the larger.
                let mut options = UploadOptions::default();
                options.min_copies = Some(1);
                self.launch(
                    format!("upload {:?}", tree.file_name().unwrap()),
                    device,
                    move |client| {
                        let uploaded =
                            client.upload("name".as_ref(), Input::Path(&tree), &options, &())?;
                        promises.lock().unwrap().acknowledged.push(uploaded.version);
                        Ok(())
                    },
                );
            }
            30..45 => self.launch("rm".into(), device, move |client| {
                let mut versions = client.versions(None)?;
                versions.truncate(versions.len().saturating_sub(pick % 2));
                promises
                    .lock()
                    .unwrap()
                    .removed
                    .extend(versions.iter().map(Version::id));
                client.remove(&versions)
            }),
            45..70 => self.launch("prune".into(), device, |client| {
                client.prune(false, &()).map(drop)
            }),
            70..75 => self.launch("retire".into(), device, move |client| {
                let busy = client
                    .devices()?
                    .into_iter()
                    .filter(|device| device.unfinished > 0);
                busy.take(1 + pick % 2)
                    .try_for_each(|busy| client.retire_device(&busy.id.to_string()).map(drop))
            }),
            75..80 => self.copy_device(device, pick % NODES),
            80..84 => {
                self.script.push(format!("isolate {device}"));
                self.world.isolate(device);
            }
            84..90 => {
                self.script.push("rejoin".into());
                self.world.rejoin();
            }
            _ => self.resume(),
        }
    }

    /// Runs a command as a new process would, until it ends or reaches its fuse.
    fn launch(
        &mut self,
        what: String,
        device: usize,
        command: impl FnOnce(&Client) -> Result<()> + Send + 'static,
    ) {
        let requests = if self.rng.bool() {
            self.rng.i64(0..20)
        } else {
            i64::MAX
        };
        self.script.push(format!(
            "{device}: {what}, stalling after {requests} requests"
        ));
        let (world, fuse, home) = (
            self.world.clone(),
            Fuse::after(requests),
            self.path(format!("home{device}")),
        );
        let wired = fuse.clone();
        // Under faults any command may fail; it is the survivors' promises that are checked.
        let run = move || {
            drop(
                world
                    .connect(Some(device), wired)
                    .and_then(|ring| command(&Client::new(home, ring))),
            )
        };
        let job = Job {
            thread: thread::spawn(run),
            fuse,
        };
        assert!(
            poll(Duration::from_millis(5), || job.thread.is_finished()
                || job.fuse.is_blown()),
            "{what} hangs"
        );
        self.stalled.push(job);
        if self
            .stalled
            .last()
            .is_some_and(|job| job.thread.is_finished())
        {
            self.end(self.stalled.len() - 1, Fate::Wake);
        }
    }

    fn resume(&mut self) {
        let fate = self
            .rng
            .choice([Fate::Wake, Fate::Wake, Fate::Die, Fate::DieAfterSending])
            .unwrap();
        let pick = self.rng.usize(..);
        if let Some(job) = pick.checked_rem(self.stalled.len()) {
            self.script.push(format!("stalled command {job}: {fate:?}"));
            self.end(job, fate);
        }
    }

    fn end(&mut self, job: usize, fate: Fate) {
        let job = self.stalled.remove(job);
        job.fuse.decide(fate);
        assert!(
            poll(Duration::from_millis(5), || job.thread.is_finished()),
            "a command hangs"
        );
        job.thread.join().unwrap();
    }

    /// Restores a backup of one home's device over another's, or over its own later state.
    fn copy_device(&mut self, from: usize, to: usize) {
        self.script
            .push(format!("restore the last backup of {from} over {to}"));
        let backup = self.path(format!("backup{from}"));
        let device = |home| self.path(format!("home{home}/keys/device"));
        let now = self.path("now".into());
        copy_files(&device(from), &now);
        copy_files(if backup.exists() { &backup } else { &now }, &device(to));
        let _ = fs::remove_dir_all(&backup);
        fs::rename(now, backup).unwrap();
    }

    fn check(&self) {
        self.world.empty_trash();
        let listed = self.observer.versions(None).unwrap();
        let promises = self.promises.lock().unwrap();
        // A retired device's upload that dies just after sending its record leaves a void version.
        // That is shown with a mark, and is owed only if it was acknowledged.
        let listed = listed.iter().filter(|version| !version.is_void());
        let owed = promises.acknowledged.iter().chain(listed);
        for version in owed.filter(|version| !promises.removed.contains(&version.id())) {
            let node = internal::resolve(&*self.world, &version.link(), None, b"");
            let problems = node.and_then(|node| internal::verify(&*self.world, &node, &()));
            let is_whole = problems.as_ref().is_ok_and(Problems::is_empty);
            assert!(is_whole, "{version:?} is not whole: {problems:?}");
        }
    }

    /// Once the faults stop, all that was acknowledged is listed, and all the rest can be freed.
    fn calm(&mut self) {
        self.script.push("calm".into());
        self.world.heal();
        while !self.stalled.is_empty() {
            self.end(0, Fate::Wake);
        }
        let prune = |home: PathBuf| {
            let ring = self.world.connect(None, Fuse::after(i64::MAX)).unwrap();
            Client::new(home, ring).prune(false, &()).unwrap();
        };
        (0..NODES).for_each(|device| prune(self.path(format!("home{device}"))));
        for device in self.observer.devices().unwrap() {
            self.observer.retire_device(&device.id.to_string()).unwrap();
        }
        prune(self.path("observer".into()));
        self.check();

        let listed = self.observer.versions(None).unwrap();
        let ids: HashSet<BlockId> = listed.iter().map(Version::id).collect();
        let Promises {
            acknowledged,
            removed,
        } = &*self.promises.lock().unwrap();
        assert!(acknowledged.len() > 1, "the faults let no upload through");
        let is_accounted_for =
            |version: &Version| ids.contains(&version.id()) || removed.contains(&version.id());
        assert!(
            acknowledged.iter().all(is_accounted_for),
            "an acknowledged version is not listed"
        );
        // The prunes have recorded anew each void version that is whole.
        let void = listed.iter().filter(|version| version.is_void()).count();
        assert_eq!(
            self.observer.check(None, true, &()).unwrap().damaged,
            void as u64
        );

        self.observer.remove(&listed).unwrap();
        wait_until("every block is released", || {
            prune(self.path("observer".into()));
            self.world.live_copies() == 0
        });
    }

    fn path(&self, name: String) -> PathBuf {
        self.root.path().join(name)
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        self.stalled
            .iter()
            .for_each(|job| job.fuse.decide(Fate::Die));
        if thread::panicking() {
            eprintln!(
                "--- {:?} did:\n{}",
                thread::current().name(),
                self.script.join("\n")
            );
        }
    }
}

/// Copies over what is there, as a restore does. Files that vanish meanwhile are left out.
fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        let _ = fs::copy(file, copy);
    }
}
