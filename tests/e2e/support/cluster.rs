//! Rings of `dhtfs node` processes on loopback, which tests start, kill and restart.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use dhtfs_certs::{Credentials, Keyring};
use serde_json::Value;

pub use super::process::*;

/// A ring. Node 0 is its founder.
pub struct Cluster {
    /// Its nodes, up or not, in the order they were added.
    pub nodes: Vec<Node>,
}

impl Cluster {
    /// A settled ring of `size` nodes.
    pub fn start(size: usize) -> Self {
        Self::with_flags(size, &[])
    }

    /// A settled ring of `size` nodes that all run with `flags`.
    pub fn with_flags(size: usize, flags: &[&str]) -> Self {
        let mut cluster = Self {
            nodes: vec![Node::start(Home::new(), flags)],
        };
        for _ in 1..size {
            cluster.add(flags);
        }
        cluster.wait_settled();
        cluster
    }

    /// Adds a node with a new home, and returns its index.
    pub fn add(&mut self, flags: &[&str]) -> usize {
        self.adopt(Home::new(), flags)
    }

    /// Has `home` join as a node, and returns its index.
    pub fn adopt(&mut self, home: Home, flags: &[&str]) -> usize {
        let ticket = self.invite(&[]);
        let mut node = Node::start(home, &[flags, &["--join", &ticket]].concat());
        node.flags.truncate(flags.len());
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// A ticket from the founder, which must be up.
    pub fn invite(&self, flags: &[&str]) -> String {
        self.nodes[0].home.ok(&[&["invite"], flags].concat())
    }

    /// A new home that is a member of the ring and runs no node.
    pub fn client(&self) -> Home {
        let home = Home::new();
        home.ok(&["join", &self.invite(&["--client"])]);
        home
    }

    /// The index of the node with this id.
    pub fn index_of(&self, id: &str) -> usize {
        let found = self.nodes.iter().position(|node| node.id() == id);
        found.unwrap_or_else(|| panic!("{id} is no node of this cluster"))
    }

    /// `status --json` on the home of the first node that is up.
    pub fn status(&self) -> Value {
        let node = self.nodes.iter().find(|node| node.is_up());
        node.expect("no node is up").home.json(&["status"])
    }

    /// Waits until just the nodes that are up form one ring.
    #[track_caller]
    pub fn wait_settled(&self) {
        self.wait_for("settles", |_| true);
    }

    /// Waits until the ring is settled and every block and record has all its copies.
    #[track_caller]
    pub fn wait_replicated(&self) {
        self.wait_for("has all its copies", |status| {
            status["under_replicated"] == 0 && status["under_replicated_records"] == 0
        });
    }

    #[track_caller]
    fn wait_for(&self, what: &str, condition: impl Fn(&Value) -> bool) {
        let running = self.nodes.iter().filter(|node| node.is_up()).count();
        let mut status = Value::Null;
        let met = poll(Duration::from_millis(250), || {
            status = self.status();
            let nodes = status["nodes"].as_array().unwrap();
            let up = nodes.iter().filter(|node| node["state"] == "up").count();
            up == running && status["settled"] == true && condition(&status)
        });
        assert!(met, "gave up waiting until the ring {what}: {status}");
    }
}

/// A home and its node's process. The node's log is printed if the test fails.
pub struct Node {
    process: Option<Running>,
    /// Keeps the port of a node that is down from being given to another test's process. Like a
    /// machine that is off, it answers nothing.
    placeholder: Option<UdpSocket>,
    address: SocketAddr,
    flags: Vec<String>,
    earlier_log: String,
    /// Its home.
    pub home: Home,
}

impl Node {
    /// Runs `dhtfs node` on a free port, and waits until it serves.
    pub fn start(home: Home, flags: &[&str]) -> Self {
        Self::start_at(home, ([127, 0, 0, 1], 0).into(), flags)
    }

    /// The same at `address`, which is on loopback unless the home's commands run in a namespace.
    pub fn start_at(home: Home, address: SocketAddr, flags: &[&str]) -> Self {
        let mut node = Self {
            process: None,
            placeholder: None,
            address,
            flags: Vec::new(),
            earlier_log: String::new(),
            home,
        };
        node.restart_with(flags);
        node
    }

    /// Its id, as `status` prints it.
    pub fn id(&self) -> String {
        dhtfs_rpc::node_id(credentials(&self.home).id()).to_string()
    }

    /// Where it listens, also after a restart.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether it has been started and not ended by the test.
    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    /// Its process id, if it is up.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Running::pid)
    }

    /// All that it has written to stderr, over all its runs.
    pub fn log(&self) -> String {
        let current = self.process.as_ref().map(Running::stderr);
        self.earlier_log.clone() + &current.unwrap_or_default()
    }

    /// The URL of its page, if it was last started with `--http` on port 0.
    pub fn page(&self) -> String {
        let log = self.log();
        let (_, rest) = log.rsplit_once("the ring's page is at ").unwrap();
        rest.lines().next().unwrap().to_owned()
    }

    /// The most memory that it has had, on a system that tells.
    pub fn peak_memory_kib(&self) -> Option<u64> {
        let pid = self.process.as_ref()?.pid();
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let (_, rest) = status.split_once("VmHWM:")?;
        rest.split_whitespace().next()?.parse().ok()
    }

    /// Sends it a signal.
    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("it is down").signal(signal);
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        let ran = self.wait();
        assert_eq!(ran.code, None, "the node had exited by itself");
    }

    /// Ends it with SIGTERM, upon which it must exit 0.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        self.wait().success();
    }

    /// Waits for it to exit.
    pub fn wait(&mut self) -> Ran {
        let ran = self.process.take().expect("it is down").finish();
        self.earlier_log += &ran.stderr;
        if self.address.ip().is_loopback() {
            self.placeholder = UdpSocket::bind(self.address).ok();
        }
        ran
    }

    /// Starts it again as it was, after killing it if it is up.
    pub fn restart(&mut self) {
        let flags = self.flags.clone();
        self.restart_with(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    }

    /// Starts it again with other flags, on the same port, after killing it if it is up.
    pub fn restart_with(&mut self, flags: &[&str]) {
        if self.is_up() {
            self.kill();
        }
        self.flags = flags.iter().map(|&flag| flag.to_owned()).collect();
        // A child that another test has forked shares the placeholder until it calls exec, and
        // so it would any socket bound here to see whether the port is free.
        let started = poll(Duration::from_millis(250), || self.launch(flags));
        assert!(started, "{} stays taken", self.address);
    }

    /// Starts the process and waits until it serves. `false` if its port is taken.
    fn launch(&mut self, flags: &[&str]) -> bool {
        self.placeholder = None;
        let listen = self.address.to_string();
        let args = [&["node", "--listen", &listen], flags].concat();
        let process = self.process.insert(self.home.spawn(&args));
        poll(Duration::from_millis(20), || {
            process.stdout().contains('\n') || !process.is_running()
        });
        if let Some(address) = process.stdout().strip_prefix("listening on ") {
            self.address = address.trim().parse().unwrap();
            return true;
        }
        self.signal(Signal::KILL);
        let stderr = self.wait().stderr;
        assert!(stderr.contains("in use"), "the node did not start");
        false
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the node on {} logged:\n{}", self.address, self.log());
        }
    }
}

/// The credentials of a home that is in a ring.
pub fn credentials(home: &Home) -> Credentials {
    let keyring = Keyring::new(home.path().join("keys"));
    keyring.credentials().unwrap().expect("it is in no ring")
}
