//! Rings of friends: what their lines carry, and how soon paths are found. It needs root.

use std::thread::sleep;
use std::time::Duration;

use crate::friends::Friends;
use crate::internet::{Line, Router};
use crate::process::Server;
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
    let [(up, sent), (down, fetched)] = friends.round_trip(1, downloader, bytes, &[])?;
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
    let shares: [f64; 2] = (friends.round_trip(client, client, 32 * MIB, &[])?)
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
