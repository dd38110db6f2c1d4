//! Faults that need root: network namespaces with nftables, and a disk that is really full.
//!
//! Run with `cargo test --test e2e -- --ignored machines`. All traffic stays inside namespaces
//! that the test makes, and none of them has a way out.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::healing::{assert_serves, store};
use crate::support::cluster::*;

const MIB: usize = 1 << 20;

fn system(line: &str, stdin: &str) -> Ran {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    Running::start(command, Some(stdin.into())).finish()
}

/// Hosts on one switch, each a namespace with a node.
struct Lan {
    name: String,
    homes: Vec<Home>,
    nodes: Vec<Running>,
}

impl Lan {
    fn start(size: usize, flags: &[&str]) -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let name = format!("dhtfs-{}-{number}", std::process::id());
        let mut lan = Self {
            name: name.clone(),
            homes: (0..size).map(|_| Home::new()).collect(),
            nodes: Vec::new(),
        };
        let ip = |line: String| system(&format!("ip {line}"), "").success();
        ip(format!("netns add {name}"));
        ip(format!("-n {name} link add switch up type bridge"));
        for host in 0..size {
            let own = lan.namespace(host);
            ip(format!("netns add {own}"));
            ip(format!(
                "-n {name} link add port{host} type veth peer name eth0 netns {own}"
            ));
            ip(format!("-n {name} link set port{host} master switch up"));
            ip(format!(
                "-n {own} address add {}/24 dev eth0",
                address(host)
            ));
            ip(format!("-n {own} link set eth0 up"));
            ip(format!("-n {own} link set lo up"));
        }
        for host in 0..size {
            // With no --listen, each has to work out its own address.
            let ticket = (host > 0).then(|| lan.run(0, &["invite"]).success().text());
            let mut args = [&["node"], flags].concat();
            args.extend(ticket.iter().flat_map(|ticket| ["--join", ticket]));
            let mut node = Running::start(lan.command(host, &args), None);
            wait_until("it serves", || {
                node.stdout().contains('\n') || !node.is_running()
            });
            assert!(node.is_running(), "{}", node.stderr());
            lan.nodes.push(node);
        }
        lan.wait_for(0, size);
        lan
    }

    fn namespace(&self, host: usize) -> String {
        format!("{}-{host}", self.name)
    }

    fn command(&self, host: usize, args: &[&str]) -> Command {
        let mut command = Command::new("ip");
        command.args([
            "netns",
            "exec",
            &self.namespace(host),
            env!("CARGO_BIN_EXE_dhtfs"),
        ]);
        command
            .arg("--home")
            .arg(self.homes[host].path())
            .args(args);
        command.current_dir(self.homes[host].scratch(""));
        command
    }

    fn run(&self, host: usize, args: &[&str]) -> Ran {
        Running::start(self.command(host, args), None).finish()
    }

    /// Uploads noise, and gives its link with its bytes.
    fn upload(&self, host: usize, name: &str, length: usize) -> (String, Vec<u8>) {
        let bytes = noise(name.bytes().map(u64::from).sum(), length);
        self.homes[host].write(name, &bytes);
        (self.run(host, &["upload", name]).success().text(), bytes)
    }

    fn status(&self, host: usize) -> Value {
        self.run(host, &["status", "--json"]).success().json()
    }

    /// Waits until `host` sees a settled ring of `up` nodes.
    fn wait_for(&self, host: usize, up: usize) {
        wait_until("the ring settles", || {
            let status = self.status(host);
            let nodes = status["nodes"].as_array().unwrap().iter();
            status["settled"] == true && nodes.filter(|node| node["state"] == "up").count() == up
        });
    }

    /// Has `host` drop what arrives and matches `rule`, or nothing.
    fn filter(&self, host: usize, rule: Option<&str>) {
        let rule = rule.map_or(String::new(), |rule| {
            format!("iif eth0 {rule} counter drop;")
        });
        let rules = format!(
            "flush ruleset\ntable inet faults {{ chain input {{ type filter hook input priority 0; {rule} }}; }}\n"
        );
        system(
            &format!("ip netns exec {} nft -f -", self.namespace(host)),
            &rules,
        )
        .success();
    }

    /// The bytes that `host` has sent and received, with their Ethernet headers.
    fn traffic(&self, host: usize) -> u64 {
        let line = format!("ip -n {} -json -stats link show eth0", self.namespace(host));
        let counters = &system(&line, "").success().json()[0]["stats64"];
        counters["rx"]["bytes"].as_u64().unwrap() + counters["tx"]["bytes"].as_u64().unwrap()
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        self.nodes.clear();
        let hosts = (0..self.homes.len()).map(|host| self.namespace(host));
        for namespace in hosts.chain([self.name.clone()]) {
            system(&format!("ip netns delete {namespace}"), "");
        }
    }
}

fn address(host: usize) -> String {
    format!("192.0.2.{}", host + 1)
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_split_of_three_and_two_heals_into_one_ring_with_every_file() {
    let lan = Lan::start(5, &["--repair-after", "1s"]);
    let mut files = vec![lan.upload(0, "before", 12 * MIB)];
    for host in 0..5 {
        let other_side = (0..5)
            .filter(|other| (*other < 3) != (host < 3))
            .map(address);
        let rule = format!(
            "ip saddr {{ {} }}",
            other_side.collect::<Vec<_>>().join(", ")
        );
        lan.filter(host, Some(&rule));
    }
    lan.wait_for(0, 3);
    lan.wait_for(4, 2);
    files.push(lan.upload(1, "among three", 12 * MIB));
    files.push(lan.upload(4, "among two", 12 * MIB));
    let all_three = ["upload", "among two", "--min-copies", "3"];
    lan.run(4, &all_three).fails(6, "");

    (0..5).for_each(|host| lan.filter(host, None));
    lan.wait_for(0, 5);
    wait_until("every block has exactly three copies", || {
        let status = lan.status(3);
        let held = crate::ring::healing::total(&status, "/blocks");
        status["verdict"] == "safe" && Some(held) == status["blocks"].as_u64().map(|n| 3 * n)
    });
    for (link, bytes) in &files {
        for host in [0, 3] {
            assert!(lan.run(host, &["cat", link]).success().stdout == *bytes);
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn transfers_complete_when_one_packet_in_twenty_is_lost() {
    let lan = Lan::start(5, &[]);
    (0..5).for_each(|host| lan.filter(host, Some("numgen random mod 100 < 5")));
    let (link, bytes) = lan.upload(0, "data", 30 * MIB);
    assert!(lan.run(3, &["cat", &link]).success().stdout == bytes);
    assert_eq!(lan.status(1)["under_replicated"], 0);
    let rules = system(
        &format!("ip netns exec {} nft list ruleset", lan.namespace(0)),
        "",
    )
    .text();
    assert!(
        rules.contains("counter packets") && !rules.contains("packets 0 "),
        "{rules}"
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_idle_ring_costs_the_same_however_much_it_holds() {
    const WINDOW: Duration = Duration::from_secs(60);
    const BATCH: u64 = 5000;
    let lan = Lan::start(5, &[]);
    let mut made = 0;
    for blocks in [1_000, 100_000] {
        // In batches, so that no one command is long enough to be taken for a hang.
        for batch in (made..blocks).step_by(BATCH as usize) {
            let tree = format!("tree-{batch}");
            for file in batch..blocks.min(batch + BATCH) {
                lan.homes[0].noise(format!("{tree}/{file}"), file, 4200);
            }
            // Format 1 makes a block of each file.
            lan.run(0, &["upload", &tree, "--format", "1"]).success();
        }
        made = blocks;
        let status = lan.status(0);
        assert!(status["blocks"].as_u64() >= Some(blocks) && status["verdict"] == "safe");

        // The window is the measurement: it spans two of repair's longest pauses.
        let (started, before) = (
            Instant::now(),
            Vec::from_iter((0..5).map(|h| lan.traffic(h))),
        );
        std::thread::sleep(WINDOW);
        let most = (0..5).map(|host| lan.traffic(host) - before[host]).max();
        let rate = most.unwrap() as f64 / started.elapsed().as_secs_f64();
        println!(
            "{blocks} blocks: the busiest idle node sends and receives {rate:.0} bytes a second"
        );
        assert!(rate < 5000.0, "{rate} bytes a second with {blocks} blocks");
    }
}

/// A small file system of its own.
struct Volume(PathBuf);

impl Drop for Volume {
    fn drop(&mut self) {
        system(&format!("umount --lazy {}", self.0.display()), "");
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_serves_reads_gives_space_back_and_recovers_without_a_restart() {
    let (home, mut cluster) = (Home::new(), Cluster { nodes: Vec::new() });
    fs::create_dir(home.path()).unwrap();
    system(
        &format!("mount -t tmpfs -o size=64m tmpfs {}", home.path().display()),
        "",
    )
    .success();
    let volume = Volume(home.path());
    cluster.nodes.push(Node::start(home, &["--trash-for", "0"]));
    let client = cluster.client();
    let kept = store(&client, "kept", 4 * MIB);
    store(&client, "old", 24 * MIB);
    let fill = |name: &str| fs::write(volume.0.join(name), vec![1; 64 * MIB]).unwrap_err();

    fill("another program's file");
    client.noise("new", 1, 12 * MIB);
    client.run(&["upload", "new"]).fails(6, "full");
    assert_serves(&client, "kept", &kept);
    fs::remove_file(volume.0.join("another program's file")).unwrap();
    wait_until("it takes uploads", || {
        client.run(&["upload", "new"]).code == Some(0)
    });

    fill("and again");
    client.noise("newer", 2, 12 * MIB);
    client.run(&["upload", "newer"]).fails(6, "full");
    client.ok(&["rm", "old"]);
    client.ok(&["prune"]);
    wait_until("space returns", || {
        client.run(&["upload", "newer"]).code == Some(0)
    });
    cluster.nodes[0].restart();
    assert_serves(&client, "kept", &kept);
    assert_serves(&client, "newer", &noise(2, 12 * MIB));
}
