//! A ring of `dhtfs node` processes with the default settings, and a client in a home of its own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::peers::{Tool, name};
use crate::process::{Server, run};
use crate::relay::Relay;
use crate::{Bench, Result};

const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Ring {
    binary: PathBuf,
    directory: PathBuf,
    pub nodes: Vec<Server>,
    relays: Vec<Relay>,
}

impl Ring {
    /// With a `round_trip`, everything that is sent to a node passes a relay that adds it.
    pub fn start(
        bench: &Bench,
        directory: &Path,
        size: usize,
        round_trip: Option<Duration>,
    ) -> Result<Self> {
        let mut ring = Self {
            binary: bench.binary.clone(),
            directory: directory.to_owned(),
            nodes: Vec::new(),
            relays: Vec::new(),
        };
        for node in 0..size {
            let mut command = ring.command(&format!("node{node}"));
            command.args(["node", "--listen"]);
            if let Some(round_trip) = round_trip {
                let relay = Relay::start(round_trip)?;
                command
                    .arg(relay.back.to_string())
                    .arg("--advertise")
                    .arg(relay.front.to_string());
                ring.relays.push(relay);
            } else {
                command.arg(format!("{}:0", bench.address));
            }
            if node > 0 {
                command.args(["--join", &ring.ticket()?]);
            }
            ring.launch(command)?;
        }
        ring.enrol("client")?;
        let started = Instant::now();
        while ring.status()?["settled"] != true {
            if started.elapsed() > SETTLE_TIMEOUT {
                return Err("the ring does not settle".into());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(ring)
    }

    /// Starts a node and waits until it serves.
    pub fn launch(&mut self, mut command: Command) -> Result<()> {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.log())?;
        let mut node = Server::start(command.arg("-v").stderr(log))?;
        node.first_line()?;
        self.nodes.push(node);
        Ok(())
    }

    /// The file in which all nodes log.
    pub fn log(&self) -> PathBuf {
        self.directory.join("log")
    }

    /// Makes `home` a member.
    pub fn enrol(&self, home: &str) -> Result<()> {
        run(self.command(home).args(["join", &self.ticket()?])).map(drop)
    }

    fn ticket(&self) -> Result<String> {
        Ok(run(self.command("node0").arg("invite"))?.text())
    }

    pub fn status(&self) -> Result<Value> {
        let status = run(self.command("client").args(["status", "--json"]))?;
        Ok(serde_json::from_slice(&status.stdout)?)
    }

    pub fn home(&self, home: &str) -> PathBuf {
        self.directory.join(home)
    }

    /// `dhtfs` in one of the ring's homes, with none of the user's settings.
    pub fn command(&self, home: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.env_clear().arg("--home").arg(self.home(home));
        command
    }

    /// An upload from `home`, which fails unless every node has fsynced everything.
    pub fn upload_from(&self, home: &str, input: &Path) -> Command {
        let mut command = self.command(home);
        command
            .args(["upload", "--min-copies", &self.nodes.len().to_string()])
            .arg(input);
        command
    }

    pub fn download_to(&self, home: &str, input: &Path, into: &Path) -> Command {
        let mut command = self.command(home);
        command.arg("download").arg(name(input)).current_dir(into);
        command
    }
}

impl Tool for Ring {
    fn upload(&self, input: &Path, _: usize) -> Command {
        self.upload_from("client", input)
    }

    fn download(&self, input: &Path, into: &Path) -> Command {
        self.download_to("client", input, into)
    }

    fn check(&self) -> Option<Command> {
        let mut command: Command = self.command("client");
        command.arg("check");
        Some(command)
    }

    fn prune_after_removing(&self, input: &Path, _: usize) -> Result<Option<Command>> {
        run(self
            .command("client")
            .args(["rm", "--yes"])
            .arg(name(input)))?;
        let mut command: Command = self.command("client");
        command.arg("prune");
        Ok(Some(command))
    }

    fn one_copy(&self) -> PathBuf {
        self.directory.join("node0/store")
    }

    fn servers(&self) -> &[Server] {
        &self.nodes
    }
}
