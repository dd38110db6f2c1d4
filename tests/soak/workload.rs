//! What is done to the ring, and the record of what it must therefore hold.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::cluster::*;
use crate::job::{self, Job};
use crate::network::{NODES, Network};

const FLAGS: [&str; 3] = ["--repair-after=10s", "--trash-for=5s", "--scrub-every=2m"];
/// The versions that are kept. With their fixed size, disk use has a level to settle at.
const KEPT: usize = 12;
const REMOVALS_PER_PRUNE: u64 = 3;
const PART_BYTES: usize = 1 << 20;
const SMALL_FILES: u64 = 20;
/// Versions draw one part from so many, so that uploads claim blocks that prunes are freeing.
const SHARED_PARTS: u64 = 16;
/// A kill lands at most this long after a command starts.
const MAX_KILL_DELAY_MS: u64 = 300;

pub struct Workload {
    /// Node 0 is never killed, so that a leak has the whole run to show.
    pub cluster: Cluster,
    client: Home,
    job: Job,
    /// After the processes, so that it is dropped after them.
    network: Network,
    rng: Rng,
    /// The acknowledged versions, each named after the seed of its files.
    kept: Vec<u64>,
    tally: BTreeMap<&'static str, u64>,
}

/// The files of a version.
fn files(seed: u64) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::from([
        ("own".into(), noise(seed, PART_BYTES)),
        ("shared".into(), noise(seed % SHARED_PARTS, PART_BYTES)),
    ]);
    for number in 1..=SMALL_FILES {
        let bytes = noise(seed ^ number, 500 * number as usize);
        files.insert(format!("small/{number}").into(), bytes);
    }
    files
}

impl Workload {
    pub fn start(seed: u64, mut network: Network) -> Self {
        let cluster = network.start_ring(&FLAGS);
        let client = network.add_client(&cluster);
        let mut workload = Self {
            job: Job::new(network.add_client(&cluster), &client),
            client,
            cluster,
            network,
            rng: Rng::with_seed(seed),
            kept: Vec::new(),
            tally: BTreeMap::new(),
        };
        while workload.kept.len() < KEPT {
            workload.upload();
        }
        workload
    }

    pub fn step(&mut self) {
        if self.rng.bool() {
            self.revive();
        }
        match self.rng.u8(..100) {
            0..30 => self.upload(),
            30..48 => self.run_job(),
            48..52 => {
                if let Some(what) = self.network.disturb(&mut self.rng) {
                    self.count(what);
                }
            }
            52..70 => {
                let chosen = self.rng.usize(..self.kept.len());
                self.verify(self.kept[chosen]);
            }
            70..88 => {
                let prune = self.client.spawn(&["prune"]);
                self.upload();
                match prune.finish().code {
                    Some(0) => self.count("prunes beside an upload"),
                    _ => self.insist(&["prune"], "prunes repeated"),
                }
            }
            88..96 => self.interrupt_client(),
            _ => {
                (1..NODES).for_each(|index| self.kill(index));
                self.revive();
            }
        }
        while self.kept.len() > KEPT {
            let seed = self.kept.swap_remove(self.rng.usize(..self.kept.len()));
            self.verify(seed);
            self.insist(&["rm", &seed.to_string()], "removals");
            if self.tally["removals"].is_multiple_of(REMOVALS_PER_PRUNE) {
                self.insist(&["prune"], "prunes");
            }
        }
    }

    /// Verifies all that is left on a ring that has healed, and says what was done.
    pub fn finish(mut self) -> String {
        self.revive();
        self.cluster.wait_replicated();
        self.kept.sort_by_key(u64::to_string);
        assert_eq!(self.listed(), self.kept, "the catalog lists other versions");
        for seed in self.kept.clone() {
            self.verify(seed);
        }
        self.client.ok(&["check", "--read-data"]);
        self.revive();
        for node in &mut self.cluster.nodes {
            node.stop();
            assert!(!node.log().contains("panicked"));
        }
        let done = self.tally.iter().map(|(what, n)| format!("{n:6} {what}\n"));
        String::from_iter(done) + "nothing that was acknowledged was lost"
    }

    fn upload(&mut self) {
        let seed = self.prepare();
        self.insist(&["upload", "tree", "--name", &seed.to_string()], "uploads");
        self.kept.push(seed);
    }

    /// Writes the files of a new version into `tree`.
    fn prepare(&mut self) -> u64 {
        let seed = self.rng.u64(..);
        for (path, bytes) in files(seed) {
            self.client.write(PathBuf::from("tree").join(path), &bytes);
        }
        seed
    }

    fn verify(&mut self, seed: u64) {
        self.verify_files(&seed.to_string(), &files(seed));
    }

    fn verify_files(&mut self, name: &str, files: &BTreeMap<PathBuf, Vec<u8>>) {
        let copy = self.client.scratch("copy");
        let args = ["download", name, "copy", "--overwrite"];
        self.insist(&args, "downloads, all verified");
        let read = |path: PathBuf| {
            let bytes = fs::read(&path).unwrap();
            (path.strip_prefix(&copy).unwrap().to_owned(), bytes)
        };
        let found = BTreeMap::from_iter(files_under(&copy).into_iter().map(read));
        assert!(found == *files, "version {name} has other bytes");
        fs::remove_dir_all(copy).unwrap();
    }

    /// Runs the job, perhaps after a run that is killed, while the other home prunes. That one then
    /// restores what it stored.
    fn run_job(&mut self) {
        self.job.change(&mut self.rng);
        if self.rng.u8(..5) == 0 {
            let mut killed = self.job.home.spawn(&["run"]);
            self.pause();
            killed.signal(Signal::KILL);
            if killed.finish().code.is_none() {
                self.count("jobs killed");
            }
            self.job.wait_idle();
        }
        let prune = self.client.spawn(&["prune"]);
        self.insist_on(|it| &it.job.home, &["run"], "jobs, each beside a prune");
        prune.finish();
        let versions = self.job.home.json(&["versions", job::NAME])["versions"].take();
        assert!(
            versions.as_array().unwrap().len() <= job::KEPT,
            "{versions}"
        );
        self.verify_files(job::NAME, &self.job.files.clone());
    }

    /// Kills an upload or a prune, and then makes that upload in full.
    fn interrupt_client(&mut self) {
        let seed = self.prepare();
        let mut command = if self.rng.bool() {
            (self.client).spawn(&["upload", "tree", "--name", &seed.to_string()])
        } else {
            self.client.spawn(&["prune"])
        };
        self.pause();
        command.signal(Signal::KILL);
        if command.finish().code.is_none() {
            self.count("clients killed");
        }
        self.insist(&["upload", "tree", "--name", &seed.to_string()], "uploads");
        self.kept.push(seed);
        // A version that the killed command got listed must be whole too.
        self.insist(&["check"], "checks");
    }

    fn listed(&self) -> Vec<u64> {
        let names = self.client.json(&["ls"])["names"].take();
        let names = names.as_array().unwrap().iter();
        let seeds = names.filter(|name| name["name"] != job::NAME);
        seeds
            .map(|name| name["name"].as_str().unwrap().parse().unwrap())
            .collect()
    }

    fn insist(&mut self, args: &[&str], what: &'static str) {
        self.insist_on(|it| &it.client, args, what);
    }

    /// Runs a command, under which a node may be killed. If it fails, it must succeed once all
    /// the nodes are back.
    fn insist_on(&mut self, home: fn(&Self) -> &Home, args: &[&str], what: &'static str) {
        let command = home(self).spawn(args);
        if self.rng.u8(..4) == 0 && self.cluster.nodes.iter().all(Node::is_up) {
            self.pause();
            let victim = self.rng.usize(1..NODES);
            self.kill(victim);
        }
        let ran = command.finish();
        if ran.code != Some(0) {
            println!("{args:?} is repeated after: {}", ran.stderr.trim());
            self.count("commands repeated");
            self.revive();
            self.cluster.wait_settled();
            let again = home(self).run(args);
            // A removal that was reported as failed may have taken effect.
            if args[0] != "rm" || again.code != Some(4) {
                again.success();
            }
        }
        self.count(what);
    }

    fn pause(&mut self) {
        sleep(Duration::from_millis(self.rng.u64(..MAX_KILL_DELAY_MS)));
    }

    fn kill(&mut self, index: usize) {
        if self.cluster.nodes[index].is_up() {
            self.cluster.nodes[index].kill();
            self.count("nodes killed");
        }
    }

    fn revive(&mut self) {
        let down = self.cluster.nodes.iter_mut().filter(|node| !node.is_up());
        down.for_each(Node::restart);
    }

    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }
}
