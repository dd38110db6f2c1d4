//! A ring among houses behind routers. It needs root.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};
use serde_json::Value;

use crate::inputs::walk;
use crate::internet::{Internet, Machine, Router, Traffic};
use crate::process::{Cost, Server, run};
use crate::scratch::Scratch;
use crate::{Bench, Result};

const DEADLINE: Duration = Duration::from_secs(120);

/// Houses with a home each. The first has an open port, and founds the ring.
pub struct Friends<'a> {
    bench: &'a Bench,
    pub nodes: Vec<Server>,
    pub internet: Internet,
    directory: Scratch,
}

impl<'a> Friends<'a> {
    pub fn new(bench: &'a Bench, round_trip: Duration) -> Result<Self> {
        Ok(Self {
            bench,
            nodes: Vec::new(),
            internet: Internet::new(round_trip)?,
            directory: bench.directory()?,
        })
    }

    fn home(&self, house: usize) -> PathBuf {
        self.directory.path().join(house.to_string())
    }

    /// Drops the files of a house's home from the page cache.
    pub fn uncache_home(&self, house: usize) -> Result<()> {
        walk(&self.home(house), &mut |path, _| {
            Ok(fadvise(File::open(path)?, 0, None, Advice::DontNeed)?)
        })
    }

    pub fn command(&self, house: usize, args: &[&str]) -> Command {
        let mut command: Command = self
            .internet
            .command(Machine { house, number: 0 }, &self.bench.binary);
        command
            .arg("--home")
            .arg(self.home(house))
            .arg("-q")
            .args(args);
        command
    }

    pub fn run(&self, house: usize, args: &[&str]) -> Result<Cost> {
        run(&mut self.command(house, args))
    }

    pub fn add_node(&mut self, router: Router, flags: &[&str]) -> Result<usize> {
        let house: usize = self.internet.add_house(router)?.house;
        let mut command: Command = self.command(house, &[&["node"], flags].concat());
        if house > 0 {
            command.args(["--join", &self.run(0, &["invite"])?.text()]);
        }
        self.launch(&mut command).map(|()| house)
    }

    /// Starts a node and waits until it serves.
    pub fn launch(&mut self, command: &mut Command) -> Result<()> {
        let mut node: Server = Server::start(command)?;
        node.first_line()?;
        self.nodes.push(node);
        Ok(())
    }

    pub fn add_client(&mut self, router: Router) -> Result<usize> {
        let house: usize = self.internet.add_house(router)?.house;
        self.run(
            house,
            &["join", &self.run(0, &["invite", "--client"])?.text()],
        )?;
        Ok(house)
    }

    /// The seconds until `house` finds a settled ring in which so many nodes are up and `path` leads
    /// to each.
    pub fn until(&self, house: usize, up: usize, path: Option<&str>) -> Result<f64> {
        let began: Instant = Instant::now();
        while began.elapsed() < DEADLINE {
            let status: Value = match self.run(house, &["status", "--json"]) {
                Ok(answer) => serde_json::from_slice(&answer.stdout)?,
                Err(_) => Value::Null,
            };
            let is_good =
                |node: &&Value| node["state"] == "up" && path.is_none_or(|it| node["path"] == it);
            let good: usize = status["nodes"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(is_good)
                .count();
            if status["settled"] == true && good == up {
                return Ok(began.elapsed().as_secs_f64());
            }
            sleep(Duration::from_millis(200));
        }
        Err("the ring does not settle".into())
    }

    /// What `args` prints on `house`, the Mbit/s at which it moved `bytes`, and the line's traffic.
    pub fn transfer(
        &self,
        house: usize,
        args: &[&str],
        bytes: u64,
    ) -> Result<(String, f64, Traffic)> {
        let before: Traffic = self.internet.traffic(house)?;
        let cost: Cost = self.run(house, args)?;
        let after: Traffic = self.internet.traffic(house)?;
        let traffic: Traffic = Traffic {
            sent: after.sent - before.sent,
            received: after.received - before.received,
        };
        Ok((
            cost.text(),
            bytes as f64 * 8.0 / 1e6 / cost.seconds,
            traffic,
        ))
    }

    /// Uploads noise from `from` with `flags`, downloads it on `to`, and returns the two [`transfer`]s' figures.
    pub fn round_trip(
        &self,
        from: usize,
        to: usize,
        bytes: u64,
        flags: &[&str],
    ) -> Result<[(f64, Traffic); 2]> {
        let input: PathBuf = self.bench.inputs.noise(1, bytes)?;
        let output: PathBuf = self.directory.path().join("copy");
        let (link, up, sent) = self.transfer(
            from,
            &[&["upload", &input.to_string_lossy()], flags].concat(),
            bytes,
        )?;
        let (_, down, fetched) =
            self.transfer(to, &["download", &link, &output.to_string_lossy()], bytes)?;
        if File::open(&output)?.metadata()?.len() != bytes
            || std::fs::read(input)? != std::fs::read(output)?
        {
            return Err("the download differs".into());
        }
        Ok([(up, sent), (down, fetched)])
    }
}
