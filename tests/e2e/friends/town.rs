//! Homes on the machines of an [`Internet`].

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use serde_json::Value;

pub use super::internet::{Internet, Line, Machine, Router};
pub use crate::support::cluster::*;

pub const MIB: usize = 1 << 20;

/// Member 0 is the founder. The nodes' logs are printed if the test fails.
pub struct Town {
    pub members: Vec<Member>,
    pub internet: Internet,
}

pub struct Member {
    pub node: Option<Running>,
    pub machine: Machine,
    pub home: Home,
}

impl Town {
    pub fn new() -> Self {
        Self::with_round_trip(Duration::ZERO)
    }

    pub fn with_round_trip(time: Duration) -> Self {
        Self {
            members: Vec::new(),
            internet: Internet::new(time).unwrap(),
        }
    }

    /// A whole ring with a node behind each of `routers`.
    pub fn of(routers: &[Router]) -> Self {
        let mut town = Self::new();
        for &router in routers {
            town.add_node(router, &[]);
        }
        town.wait_whole(0, routers.len());
        town
    }

    /// A home in a new house, which is in no ring yet.
    pub fn add_home(&mut self, router: Router) -> usize {
        let machine = self.internet.add_house(router).unwrap();
        self.add_home_on(machine)
    }

    pub fn add_home_on(&mut self, machine: Machine) -> usize {
        self.members.push(Member {
            node: None,
            machine,
            home: Home::new(),
        });
        self.members.len() - 1
    }

    pub fn add_node(&mut self, router: Router, flags: &[&str]) -> usize {
        let member = self.add_home(router);
        self.join(member, flags);
        member
    }

    pub fn add_client(&mut self, router: Router) -> usize {
        let member = self.add_home(router);
        self.ok(member, &["join", &self.ok(0, &["invite", "--client"])]);
        member
    }

    /// Starts the node of a home with a ticket, unless it is the founder's.
    pub fn join(&mut self, member: usize, flags: &[&str]) {
        let ticket = (member > 0).then(|| self.ok(0, &["invite"]));
        let join = ticket.iter().flat_map(|ticket| ["--join", ticket]);
        self.start(member, &Vec::from_iter(join.chain(flags.iter().copied())));
    }

    /// Starts a node, which is named by its number, and waits until it serves.
    pub fn start(&mut self, member: usize, flags: &[&str]) {
        self.launch(member, flags);
        self.wait_serving(member);
    }

    pub fn launch(&mut self, member: usize, flags: &[&str]) {
        let name = format!("n{member}");
        let node = self.spawn(member, &[&["node", "-v", "--name", &name], flags].concat());
        self.members[member].node = Some(node);
    }

    pub fn wait_serving(&mut self, member: usize) {
        let node = self.members[member].node.as_mut().unwrap();
        wait_until("it serves", || {
            node.stdout().contains('\n') || !node.is_running()
        });
        assert!(node.is_running(), "{}", node.stderr());
    }

    pub fn kill(&mut self, member: usize) {
        self.members[member].node.take().unwrap();
    }

    pub fn log(&self, member: usize) -> String {
        self.members[member].node.as_ref().unwrap().stderr()
    }

    pub fn command(&self, member: usize, args: &[&str]) -> Command {
        let Member { machine, home, .. } = &self.members[member];
        let mut command = self
            .internet
            .command(*machine, Path::new(env!("CARGO_BIN_EXE_dhtfs")));
        command
            .arg("--home")
            .arg(home.path())
            .args(args)
            .current_dir(home.scratch(""));
        command
    }

    pub fn spawn(&self, member: usize, args: &[&str]) -> Running {
        Running::start(self.command(member, args), None)
    }

    pub fn run(&self, member: usize, args: &[&str]) -> Ran {
        self.spawn(member, args).finish()
    }

    #[track_caller]
    pub fn ok(&self, member: usize, args: &[&str]) -> String {
        self.run(member, args).success().text()
    }

    /// `Null` while no node can be reached.
    pub fn status(&self, member: usize) -> Value {
        serde_json::from_slice(&self.run(member, &["status", "--json"]).stdout).unwrap_or_default()
    }

    /// Uploads noise as `data`, and gives its link with its bytes.
    #[track_caller]
    pub fn upload(&self, member: usize, seed: u64, length: usize) -> (String, Vec<u8>) {
        self.members[member].home.noise("data", seed, length);
        (self.ok(member, &["upload", "data"]), noise(seed, length))
    }

    #[track_caller]
    pub fn assert_serves(&self, member: usize, (link, bytes): &(String, Vec<u8>)) {
        assert!(self.run(member, &["cat", link]).success().stdout == *bytes);
    }

    #[track_caller]
    pub fn wait_for(&self, member: usize, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let met = poll(Duration::from_millis(500), || {
            status = self.status(member);
            !status.is_null() && condition(&status)
        });
        assert!(
            met,
            "{member} gave up waiting until {what}:\n{}",
            self.ok(member, &["status"])
        );
        status
    }

    /// Waits until `member` sees a settled ring of `up` nodes.
    #[track_caller]
    pub fn wait_whole(&self, member: usize, up: usize) -> Value {
        self.wait_for(member, "the ring is whole", |status| {
            status["settled"] == true
                && nodes(status).filter(|node| node["state"] == "up").count() == up
        })
    }

    /// The bytes that the house of `member` sends and receives during `action`.
    pub fn traffic_during(&self, member: usize, action: impl FnOnce()) -> (usize, usize) {
        let read = || {
            self.internet
                .traffic(self.members[member].machine.house)
                .unwrap()
        };
        let before = read();
        action();
        let after = read();
        (
            (after.sent - before.sent) as usize,
            (after.received - before.received) as usize,
        )
    }
}

impl Drop for Town {
    fn drop(&mut self) {
        for (number, member) in self
            .members
            .iter()
            .enumerate()
            .filter(|_| thread::panicking())
        {
            let log = member.node.as_ref().map(Running::stderr);
            eprintln!("--- node {number} logged:\n{}", log.unwrap_or_default());
        }
    }
}

pub fn nodes(status: &Value) -> impl Iterator<Item = &Value> {
    status["nodes"].as_array().into_iter().flatten()
}

/// What `status` says of the node of `member`.
pub fn node(status: &Value, member: usize) -> &Value {
    nodes(status)
        .find(|node| node["name"] == format!("n{member}"))
        .unwrap_or(&Value::Null)
}

/// The blocks that repair has fetched on all nodes.
pub fn repaired(status: &Value) -> u64 {
    nodes(status)
        .filter_map(|node| node["repair"]["fetched_blocks"].as_u64())
        .sum()
}
