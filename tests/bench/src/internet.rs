//! A small internet of houses in network namespaces, for the benchmark and the end-to-end tests.
//!
//! One namespace routes between the houses and has no way out. House `n` has 203.0.113.(16n + 2) on
//! its outside, and every house has 192.168.1.0/24 inside. It needs root, iproute2 and nftables, and
//! for delay vde-switch and vde-wirefilter.
#![allow(dead_code, reason = "the benchmark and the tests each use a part")]

use std::fs;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tempfile::TempDir;

/// What lies between a house and the internet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Router {
    /// Nothing: the machine has the outside address itself.
    Open,
    /// A NAT that keeps ports, behind a firewall.
    Cone,
    /// The same with no firewall for the router itself, so an early packet takes a port.
    Bare,
    /// A NAT that picks a new port for each peer.
    Symmetric,
    /// A cone behind the provider's cone.
    Double,
    /// No IPv4 on the outside, and a firewall for IPv6.
    Ipv6,
}

/// A machine in a house.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Machine {
    pub house: usize,
    pub number: usize,
}

/// A house's line, in Mbit/s and milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub up: u32,
    pub down: u32,
    pub queue: u32,
}

/// The bytes that have crossed a house's line, with their Ethernet headers.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

/// Dropping it ends the processes that it started and removes its namespaces.
pub struct Internet {
    name: String,
    directory: TempDir,
    routers: Vec<Router>,
    namespaces: Vec<String>,
    helpers: Vec<Child>,
    /// Added to each house's line, in each direction.
    delay: Duration,
}

impl Internet {
    /// One with no houses yet, on which a round trip between two will take `round_trip`.
    pub fn new(round_trip: Duration) -> io::Result<Self> {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let number: usize = MADE.fetch_add(1, Ordering::Relaxed);
        let mut internet: Self = Self {
            name: format!("dhtfs-{}-net{number}", std::process::id()),
            directory: tempfile::tempdir()?,
            routers: Vec::new(),
            namespaces: Vec::new(),
            helpers: Vec::new(),
            delay: round_trip / 4,
        };
        internet.add_namespace(internet.name.clone())?;
        internet.set_names(&[])?;
        Ok(internet)
    }

    /// Adds a house with one machine.
    pub fn add_house(&mut self, router: Router) -> io::Result<Machine> {
        let house: usize = self.routers.len();
        self.routers.push(router);
        let net: String = self.name.clone();
        let edge: String = self.edge(house);
        self.add_namespace(edge.clone())?;
        let port: String = self.connect(house)?;
        let base: usize = 16 * house;
        if router == Router::Ipv6 {
            script(
                &net,
                &format!(
                    "ip address add 2001:db8:ffff:{house}::1/64 dev {port} nodad
                ip route add 2001:db8:{house}::/64 via 2001:db8:ffff:{house}::2"
                ),
            )?;
            script(
                &edge,
                &format!(
                    "ip address add 2001:db8:ffff:{house}::2/64 dev wan nodad
                ip -6 route add default via 2001:db8:ffff:{house}::1"
                ),
            )?;
        } else {
            script(
                &net,
                &format!("ip address add 203.0.113.{}/28 dev {port}", base + 1),
            )?;
            self.set_outside_address(house, 2)?;
        }
        if router == Router::Open {
            return Ok(Machine { house, number: 0 });
        }
        firewall(&edge, router)?;
        let gateway: String = self.gateway(house);
        if router == Router::Double {
            self.add_namespace(gateway.clone())?;
            script(
                &edge,
                &format!(
                    "ip link add lan up type veth peer name wan netns {gateway}
                ip address add 100.64.0.1/24 dev lan"
                ),
            )?;
            script(
                &gateway,
                "ip link set wan up
                ip address add 100.64.0.2/24 dev wan
                ip route add default via 100.64.0.1",
            )?;
            firewall(&gateway, Router::Cone)?;
        }
        script(
            &gateway,
            "ip link add lan up type bridge
            ip address add 192.168.1.1/24 dev lan",
        )?;
        if router == Router::Ipv6 {
            script(
                &gateway,
                &format!("ip address add 2001:db8:{house}::1/64 dev lan nodad"),
            )?;
        }
        self.add_machine(house, 0)
    }

    /// Adds a machine to a house that has a router.
    pub fn add_machine(&mut self, house: usize, number: usize) -> io::Result<Machine> {
        let machine: Machine = Machine { house, number };
        let own: String = self.namespace(machine);
        self.add_namespace(own.clone())?;
        script(
            &self.gateway(house),
            &format!("ip link add port{number} up master lan type veth peer name eth0 netns {own}"),
        )?;
        script(&own, "ip link set eth0 up")?;
        self.lease(machine, Some(2 + number))?;
        if self.routers[house] == Router::Ipv6 {
            script(
                &own,
                &format!(
                    "ip address add 2001:db8:{house}::{}/64 dev eth0 nodad
                ip -6 route add default via 2001:db8:{house}::1",
                    2 + number
                ),
            )?;
        }
        Ok(machine)
    }

    /// Gives `machine` the inside address 192.168.1.`last`, or with `None` takes its address away.
    pub fn lease(&self, machine: Machine, last: Option<usize>) -> io::Result<()> {
        let lease: String = last.map_or(String::new(), |last| {
            format!(
                "ip address add 192.168.1.{last}/24 dev eth0
                ip route add default via 192.168.1.1"
            )
        });
        script(
            &self.namespace(machine),
            &format!("ip -4 address flush dev eth0\n{lease}"),
        )
    }

    /// Gives a house the outside address that ends in 16 × `house` + `offset`, from 2 to 14.
    pub fn set_outside_address(&self, house: usize, offset: usize) -> io::Result<()> {
        let base: usize = 16 * house;
        script(
            &self.edge(house),
            &format!(
                "ip -4 address flush dev wan
            ip address add 203.0.113.{}/28 dev wan
            ip route add default via 203.0.113.{}",
                base + offset,
                base + 1
            ),
        )
    }

    /// The outside address that a house starts with.
    pub fn outside_address(house: usize) -> Ipv4Addr {
        Ipv4Addr::new(203, 0, 113, (16 * house + 2) as u8)
    }

    /// Has a house's router forget every flow.
    pub fn flush(&self, house: usize) -> io::Result<()> {
        script(&self.edge(house), "conntrack -F")
    }

    /// Has a house's router forget a flow after so many idle seconds.
    pub fn set_timeout(&self, house: usize, seconds: u32) -> io::Result<()> {
        let path: &str = "/proc/sys/net/netfilter/nf_conntrack_udp_timeout";
        script(
            &self.edge(house),
            &format!("echo {seconds} > {path}\necho {seconds} > {path}_stream"),
        )
    }

    /// Has a house's router forward `port` to its first machine's, or with `None` forward nothing.
    pub fn forward_command(&self, house: usize, ports: Option<(u16, u16)>) -> Command {
        let rule: String = ports.map_or(String::new(), |(outside, inside)| {
            format!("; add rule ip nat forwarded iif wan udp dport {outside} dnat to 192.168.1.2:{inside}")
        });
        let mut command: Command = enter(&self.edge(house));
        command.args(["nft", &format!("flush chain ip nat forwarded{rule}")]);
        command
    }

    pub fn set_line(&self, house: usize, line: Line) -> io::Result<()> {
        let Line { up, down, queue } = line;
        let shape = |device: &str, rate: u32| {
            format!(
                "tc qdisc replace dev {device} root tbf rate {rate}mbit burst 16k latency {queue}ms"
            )
        };
        script(&self.edge(house), &shape("wan", up))?;
        script(&self.name, &shape(&format!("house{house}"), down))
    }

    /// Drops so many in a thousand of the packets between houses.
    pub fn set_loss(&self, per_mille: u32) -> io::Result<()> {
        // The kernel may show a packet to this hook on each bridge too.
        nft(
            &self.name,
            &format!(
                "table inet loss {{ chain forward {{
            type filter hook forward priority 0; iifname != \"bridge*\" numgen random mod 1000 < {per_mille} drop; }}; }}"
            ),
        )
    }

    /// Sets the host names that the machines know, in place of DNS.
    pub fn set_names(&self, names: &[(&str, Ipv4Addr)]) -> io::Result<()> {
        let lines = names
            .iter()
            .map(|(name, address)| format!("{address} {name}\n"));
        fs::write(
            self.hosts(),
            String::from_iter(lines) + "127.0.0.1 localhost\n",
        )
    }

    pub fn traffic(&self, house: usize) -> io::Result<Traffic> {
        let read = |counter: &str| -> io::Result<u64> {
            let path: String = format!("/sys/class/net/wan/statistics/{counter}_bytes");
            let output: Output = enter(&self.edge(house)).args(["cat", &path]).output()?;
            (String::from_utf8_lossy(&output.stdout).trim().parse()).map_err(io::Error::other)
        };
        Ok(Traffic {
            sent: read("tx")?,
            received: read("rx")?,
        })
    }

    /// `program`, to be run on `machine`.
    pub fn command(&self, machine: Machine, program: &Path) -> Command {
        let mut command: Command = enter(&self.namespace(machine));
        // `ip netns exec` gives each command mounts of its own.
        command.args(["sh", "-c", r#"mount --bind "$0" /etc/hosts && exec "$@""#]);
        command.arg(self.hosts()).arg(program);
        command
    }

    /// The namespace of the router that a house's machines send to.
    pub fn gateway(&self, house: usize) -> String {
        match self.routers[house] {
            Router::Double => format!("{}-{house}-inner", self.name),
            _ => self.edge(house),
        }
    }

    /// The namespace that has a house's outside address.
    fn edge(&self, house: usize) -> String {
        format!("{}-{house}", self.name)
    }

    fn namespace(&self, machine: Machine) -> String {
        match self.routers[machine.house] {
            Router::Open => self.edge(machine.house),
            _ => format!("{}-{}-{}", self.name, machine.house, machine.number),
        }
    }

    fn hosts(&self) -> PathBuf {
        self.directory.path().join("hosts")
    }

    fn add_namespace(&mut self, name: String) -> io::Result<()> {
        check(Command::new("ip").args(["netns", "add", &name]).output()?)?;
        self.namespaces.push(name.clone());
        script(&name, "ip link set lo up
            cd /proc/sys/net
            echo 1 > ipv4/ip_forward
            if [ -d ipv6 ]; then echo 1 > ipv6/conf/all/forwarding; echo 0 > ipv6/conf/default/accept_dad; fi")
    }

    /// Lays the line of `house`, and returns the internet's end of it.
    fn connect(&mut self, house: usize) -> io::Result<String> {
        let edge: String = self.edge(house);
        // Without segmentation, one loss would take ten packets, and their headers go uncounted.
        script(
            &self.name,
            &format!(
                "ip link add house{house} up gso_max_segs 1 type veth peer name wan netns {edge}"
            ),
        )?;
        script(&edge, "ip link set wan up gso_max_segs 1")?;
        if self.delay.is_zero() {
            return Ok(format!("house{house}"));
        }
        script(
            &self.name,
            &format!(
                "ip link add bridge{house} up type bridge
            ip tuntap add near{house} mode tap
            ip tuntap add far{house} mode tap
            ip link set house{house} master bridge{house}
            ip link set near{house} up master bridge{house}
            ip link set far{house} up"
            ),
        )?;
        let hub: PathBuf = self.directory.path().join(format!("hub{house}"));
        let mut switch: Command = enter(&self.name);
        self.start(
            switch
                .args([
                    "vde_switch",
                    "--hub",
                    "--tap",
                    &format!("near{house}"),
                    "--sock",
                ])
                .arg(&hub),
        )?;
        for _ in 0..500 {
            if !hub.join("ctl").exists() {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        let ends: String = format!("{}:tap://far{house}", hub.display());
        let delay: String = self.delay.as_millis().to_string();
        self.start(enter(&self.name).args(["wirefilter", "-v", &ends, "-d", &delay]))?;
        Ok(format!("far{house}"))
    }

    /// Both helpers end when their input does, so none outlives this process.
    fn start(&mut self, command: &mut Command) -> io::Result<()> {
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.helpers.push(command.spawn()?);
        Ok(())
    }
}

impl Drop for Internet {
    fn drop(&mut self) {
        for helper in &mut self.helpers {
            let _ = helper.kill();
            let _ = helper.wait();
        }
        for namespace in &self.namespaces {
            let _ = Command::new("ip")
                .args(["netns", "delete", namespace])
                .output();
        }
    }
}

fn firewall(namespace: &str, router: Router) -> io::Result<()> {
    let unasked: &str = "iif wan meta l4proto udp ct state new ct status & dnat == 0 drop;";
    let input: &str = if router == Router::Bare { "" } else { unasked };
    let ports: &str = if router == Router::Symmetric {
        "fully-random"
    } else {
        ""
    };
    nft(
        namespace,
        &format!(
            "table ip nat {{
            chain forwarded {{ type nat hook prerouting priority -100; }}
            chain out {{ type nat hook postrouting priority 100; oif wan masquerade {ports}; }}
        }}
        table inet filter {{
            chain input {{ type filter hook input priority 0; {input} }}
            chain forward {{ type filter hook forward priority 0; {unasked} }}
        }}"
        ),
    )
}

fn enter(namespace: &str) -> Command {
    let mut command: Command = Command::new("ip");
    command.args(["netns", "exec", namespace]);
    command
}

fn script(namespace: &str, lines: &str) -> io::Result<()> {
    check(enter(namespace).args(["sh", "-ec", lines]).output()?)
}

fn nft(namespace: &str, rules: &str) -> io::Result<()> {
    let mut command: Command = enter(namespace);
    command
        .args(["nft", "-f", "-"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child: Child = command.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        writeln!(input, "{rules}")?;
    }
    check(child.wait_with_output()?)
}

fn check(output: Output) -> io::Result<()> {
    if output.status.success() {
        Ok(())
    } else {
        Err(io::Error::other(
            String::from_utf8_lossy(&output.stderr).into_owned(),
        ))
    }
}
