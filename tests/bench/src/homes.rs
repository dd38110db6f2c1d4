//! Rings of friends: what their lines carry, and how soon paths are found. It needs root.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::internet::{Internet, Line, Machine, Router, Traffic};
use crate::process::{Cost, Server, run};
use crate::scratch::Scratch;
use crate::{Bench, MIB, Result};

const HOME: Line = Line {
    up: 20,
    down: 100,
    queue: 100,
};
const SLOW: Line = Line {
    up: 2,
    down: 100,
    queue: 1500,
};
const FAR: Duration = Duration::from_millis(40);
const IDLE_WINDOW: Duration = Duration::from_secs(150);
const DEADLINE: Duration = Duration::from_secs(120);

/// One row of the table of rates. The first node's home uploads, and a further house downloads.
struct Case {
    title: &'static str,
    lines: &'static [Line],
    is_far: bool,
    mebibytes: u64,
}

const CASES: [Case; 8] = [
    Case {
        title: "3 nodes",
        lines: &[HOME; 3],
        is_far: false,
        mebibytes: 128,
    },
    Case {
        title: "5 nodes",
        lines: &[HOME; 5],
        is_far: false,
        mebibytes: 128,
    },
    Case {
        title: "3 nodes, 40 ms, 1% loss",
        lines: &[HOME; 3],
        is_far: true,
        mebibytes: 128,
    },
    Case {
        title: "5 nodes, 40 ms, 1% loss",
        lines: &[HOME; 5],
        is_far: true,
        mebibytes: 128,
    },
    Case {
        title: "3 nodes at 2 Mbit/s",
        lines: &[SLOW; 3],
        is_far: false,
        mebibytes: 64,
    },
    Case {
        title: "5 nodes at 2 Mbit/s",
        lines: &[SLOW; 5],
        is_far: false,
        mebibytes: 64,
    },
    Case {
        title: "3 nodes, one at 2 Mbit/s",
        lines: &[HOME, HOME, SLOW],
        is_far: false,
        mebibytes: 128,
    },
    Case {
        title: "5 nodes, one at 2 Mbit/s",
        lines: &[HOME, HOME, SLOW, HOME, HOME],
        is_far: false,
        mebibytes: 128,
    },
];

/// Houses with a home each. The first has an open port, and founds the ring.
struct Friends<'a> {
    bench: &'a Bench,
    nodes: Vec<Server>,
    internet: Internet,
    directory: Scratch,
}

impl<'a> Friends<'a> {
    fn new(bench: &'a Bench, round_trip: Duration) -> Result<Self> {
        Ok(Self {
            bench,
            nodes: Vec::new(),
            internet: Internet::new(round_trip)?,
            directory: bench.directory()?,
        })
    }

    fn command(&self, house: usize, args: &[&str]) -> Command {
        let mut command: Command = self
            .internet
            .command(Machine { house, number: 0 }, &self.bench.binary);
        command
            .arg("--home")
            .arg(self.directory.path().join(house.to_string()))
            .arg("-q")
            .args(args);
        command
    }

    fn run(&self, house: usize, args: &[&str]) -> Result<Cost> {
        run(&mut self.command(house, args))
    }

    fn add_node(&mut self, router: Router, flags: &[&str]) -> Result<usize> {
        let house: usize = self.internet.add_house(router)?.house;
        let mut command: Command = self.command(house, &[&["node"], flags].concat());
        if house > 0 {
            command.args(["--join", &self.run(0, &["invite"])?.text()]);
        }
        let mut node: Server = Server::start(&mut command)?;
        node.first_line()?;
        self.nodes.push(node);
        Ok(house)
    }

    fn add_client(&mut self, router: Router) -> Result<usize> {
        let house: usize = self.internet.add_house(router)?.house;
        self.run(
            house,
            &["join", &self.run(0, &["invite", "--client"])?.text()],
        )?;
        Ok(house)
    }

    /// The seconds until `house` finds a settled ring in which so many nodes are up and `path` leads
    /// to each.
    fn until(&self, house: usize, up: usize, path: Option<&str>) -> Result<f64> {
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
    fn transfer(&self, house: usize, args: &[&str], bytes: u64) -> Result<(String, f64, Traffic)> {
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

    /// Uploads noise from `from`, downloads it on `to`, and returns the two [`transfer`]s' figures.
    fn round_trip(&self, from: usize, to: usize, bytes: u64) -> Result<[(f64, Traffic); 2]> {
        let input: PathBuf = self.bench.inputs.noise(1, bytes)?;
        let output: PathBuf = self.directory.path().join("copy");
        let (link, up, sent) = self.transfer(from, &["upload", &input.to_string_lossy()], bytes)?;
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

pub fn measure(bench: &Bench) -> Result<()> {
    // The threads would otherwise make one input at once.
    for mebibytes in [32, 64, 128] {
        bench.inputs.noise(1, mebibytes * MIB)?;
    }
    println!(
        "\n| homes | share of the uplink | sent ÷ size | share of the lines, down | fetched ÷ size |\n|---|---|---|---|---|"
    );
    // These wait on their lines, and take little CPU. The others run one after another beside them.
    std::thread::scope(|scope| {
        let (slow, fast): (Vec<&Case>, Vec<&Case>) =
            CASES.iter().partition(|case| case.lines[0].up == SLOW.up);
        let mut others: Vec<_> = slow
            .into_iter()
            .map(|case| scope.spawn(|| rates(bench, case)))
            .collect();
        others.push(scope.spawn(|| idle(bench)));
        others.push(scope.spawn(|| recovery(bench)));
        fast.into_iter().try_for_each(|case| rates(bench, case))?;
        relayed(bench)?;
        others
            .into_iter()
            .try_for_each(|other| other.join().map_err(|_| "a part panicked")?)
    })
}

fn rates(bench: &Bench, case: &Case) -> Result<()> {
    let mut friends: Friends = Friends::new(bench, if case.is_far { FAR } else { Duration::ZERO })?;
    // The uploader and the downloader are behind routers, as all but the founder are.
    for house in 0..case.lines.len() {
        friends.add_node(
            if house == 0 {
                Router::Open
            } else {
                Router::Cone
            },
            &[],
        )?;
    }
    let downloader: usize = friends.add_client(Router::Cone)?;
    friends.until(1, case.lines.len(), Some("direct"))?;
    for (house, line) in case.lines.iter().chain([&case.lines[1]]).enumerate() {
        friends.internet.set_line(house, *line)?;
    }
    if case.is_far {
        friends.internet.set_loss(10)?;
    }
    let bytes: u64 = case.mebibytes * MIB;
    let [(up, sent), (down, fetched)] = friends.round_trip(1, downloader, bytes)?;
    let allowed: u32 = case
        .lines
        .iter()
        .map(|line| line.up)
        .sum::<u32>()
        .min(HOME.down);
    println!(
        "| {} | {:.0}% | {:.3} | {:.0}% of {allowed} Mbit/s | {:.3} |",
        case.title,
        100.0 * up / f64::from(case.lines[1].up),
        sent.sent as f64 / bytes as f64,
        100.0 * down / f64::from(allowed),
        fetched.received as f64 / bytes as f64,
    );
    Ok(())
}

/// Two symmetric NATs, between which only the relay's line is limited.
fn relayed(bench: &Bench) -> Result<()> {
    let mut friends: Friends = Friends::new(bench, Duration::ZERO)?;
    friends.add_node(Router::Open, &["--relay-only"])?;
    friends.add_node(Router::Symmetric, &[])?;
    let client: usize = friends.add_client(Router::Symmetric)?;
    friends.until(client, 2, None)?;
    friends.internet.set_line(0, HOME)?;
    let shares: [f64; 2] = (friends.round_trip(client, client, 32 * MIB)?)
        .map(|(rate, _)| 100.0 * rate / f64::from(HOME.up));
    println!(
        "relayed: {:.0}% of the relay's uplink up, {:.0}% down",
        shares[0], shares[1]
    );
    Ok(())
}

fn idle(bench: &Bench) -> Result<()> {
    let mut friends: Friends = Friends::new(bench, Duration::ZERO)?;
    for router in [
        Router::Open,
        Router::Open,
        Router::Cone,
        Router::Double,
        Router::Symmetric,
    ] {
        friends.add_node(router, &[])?;
    }
    friends.run(
        2,
        &[
            "upload",
            &bench.inputs.noise(1, 32 * MIB)?.to_string_lossy(),
        ],
    )?;
    friends.until(2, 5, None)?;
    let totals = || -> Result<Vec<u64>> {
        let total = |house| {
            Ok(friends
                .internet
                .traffic(house)
                .map(|it| it.sent + it.received)?)
        };
        (2..5).map(total).collect()
    };
    let before: Vec<u64> = totals()?;
    sleep(IDLE_WINDOW);
    let most: Option<u64> = totals()?
        .iter()
        .zip(before)
        .map(|(after, before)| after - before)
        .max();
    println!(
        "idle: {} bytes a second, in and out, behind the busiest router",
        most.unwrap_or(0) / IDLE_WINDOW.as_secs()
    );
    Ok(())
}

/// Each figure ends with a `status` that finds what is waited for, and includes its own time.
fn recovery(bench: &Bench) -> Result<()> {
    let mut friends: Friends = Friends::new(bench, FAR)?;
    friends.add_node(Router::Open, &[])?;
    friends.add_node(Router::Open, &[])?;
    let mut slowest: f64 = 0.0;
    for router in [Router::Cone, Router::Bare, Router::Double, Router::Bare] {
        let house: usize = friends.add_node(router, &[])?;
        slowest = slowest.max(friends.until(house, house + 1, Some("direct"))?);
    }
    let symmetric: usize = friends.add_node(Router::Symmetric, &[])?;
    friends.until(symmetric, 7, None)?;
    friends.internet.flush(3)?;
    let flushed: f64 = friends.until(3, 7, None)?;
    friends.internet.set_outside_address(2, 3)?;
    let moved: f64 = friends.until(2, 7, None)?;
    let mut killed: f64 = 0.0;
    // One of the two is the relay in use.
    for relay in [1, 0] {
        drop(friends.nodes.remove(relay));
        killed = killed.max(friends.until(symmetric, 6, None)?);
        let node: Server = Server::start(&mut friends.command(relay, &["node"]))?;
        friends.nodes.insert(relay, node);
        friends.until(symmetric, 7, None)?;
        sleep(Duration::from_secs(25));
    }
    println!(
        "seconds until a newcomer's paths are direct: {slowest:.1}; until the ring is whole after a flush: {flushed:.1}, a new outside address: {moved:.1}, a relay's death: {killed:.1}"
    );
    Ok(())
}
