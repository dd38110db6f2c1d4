//! What is done to the ring, and the record of what it must therefore hold.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::cluster::*;

const NODES: usize = 5;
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
    pub fn start(seed: u64) -> Self {
        let cluster = Cluster::with_flags(NODES, &FLAGS);
        let mut workload = Self {
            client: cluster.client(),
            cluster,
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
            0..50 => self.upload(),
            50..70 => {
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
        let copy = self.client.scratch("copy");
        let args = ["download", &seed.to_string(), "copy", "--overwrite"];
        self.insist(&args, "downloads, all verified");
        let read = |path: PathBuf| {
            let bytes = fs::read(&path).unwrap();
            (path.strip_prefix(&copy).unwrap().to_owned(), bytes)
        };
        let found = BTreeMap::from_iter(files_under(&copy).into_iter().map(read));
        assert!(found == files(seed), "version {seed} has other bytes");
        fs::remove_dir_all(copy).unwrap();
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
        let seeds = names.map(|name| name["name"].as_str().unwrap().parse().unwrap());
        seeds.collect()
    }

    /// Runs a command, under which a node may be killed. If it fails, it must succeed once all
    /// the nodes are back.
    fn insist(&mut self, args: &[&str], what: &'static str) {
        let command = self.client.spawn(args);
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
            let again = self.client.run(args);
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
