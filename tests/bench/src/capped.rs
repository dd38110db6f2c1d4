//! A node as on a small machine: a million blocks under a cap on memory, idle, and relaying.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::friends::Friends;
use crate::internet::Router;
use crate::process::{Cost, Server, Work};
use crate::{Bench, MIB, Result, scratch};

const CAP_BYTES: u64 = 256 * MIB;
const RELAYED_BYTES: u64 = 256 * MIB;
/// For the last checkpoint, and for repair's first looks after the last change.
const REST: Duration = Duration::from_secs(70);
/// Five of repair's longest pauses.
const IDLE_WINDOW: Duration = Duration::from_secs(150);

/// A cgroup whose processes, with their page cache, have [`CAP_BYTES`] and no swap.
struct Cap(PathBuf);

impl Cap {
    fn new() -> Result<Self> {
        let groups: String = fs::read_to_string("/proc/self/cgroup")?;
        let in_v1: Option<&str> = groups
            .lines()
            .find_map(|it| Some(it.split_once(":memory:")?.1));
        let cap: String = CAP_BYTES.to_string();
        let (parent, limits): (String, [(&str, &str); 2]) = match in_v1 {
            Some(own) => (
                format!("/sys/fs/cgroup/memory{own}"),
                [("memory.limit_in_bytes", &cap), ("memory.swappiness", "0")],
            ),
            None => (
                "/sys/fs/cgroup".to_owned(),
                [("memory.max", &cap), ("memory.swap.max", "0")],
            ),
        };
        let group: Self = Self(Path::new(&parent).join(format!("dhtfs-{}", std::process::id())));
        fs::create_dir(&group.0)?;
        for (file, value) in limits {
            fs::write(group.0.join(file), value)?;
        }
        Ok(group)
    }

    fn around(&self, inner: &Command) -> Command {
        let mut command: Command = Command::new("sh");
        command.args(["-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#]);
        command
            .arg(&self.0)
            .arg(inner.get_program())
            .args(inner.get_args());
        command
    }
}

impl Drop for Cap {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn measure(bench: &Bench) -> Result<()> {
    let input: PathBuf = bench.inputs.million_blocks()?;
    let cap: Cap = Cap::new()?;
    let mut friends: Friends = Friends::new(bench, Duration::ZERO)?;
    friends.internet.add_house(Router::Open)?;
    friends.launch(&mut cap.around(&friends.command(0, &["node"])))?;
    // Two symmetric NATs reach each other only through the capped node.
    let friend: usize = friends.add_node(Router::Symmetric, &[])?;
    let client: usize = friends.add_client(Router::Symmetric)?;
    friends.until(client, 2, None)?;

    let upload: [&str; 4] = [
        "upload",
        "--public",
        "--min-copies=2",
        &input.to_string_lossy(),
    ];
    let filled: Cost = friends.run(client, &upload)?;
    let status: Value =
        serde_json::from_slice(&friends.run(client, &["status", "--json"])?.stdout)?;
    println!(
        "\na node under a cap of {} MiB, and one other\n  filled with {} blocks in {:.0} s",
        CAP_BYTES / MIB,
        status["blocks"],
        filled.seconds
    );
    println!(
        "  check takes {:.0} s",
        friends.run(client, &["check"])?.seconds
    );
    let node: &Server = &friends.nodes[0];
    println!("  it peaks at {} MiB resident", node.peak_bytes()? / MIB);

    sleep(REST);
    let before: Work = node.work()?;
    // Whatever it reads from now on has to come from the disk, and so is counted.
    rustix::fs::sync();
    friends.uncache_home(0)?;
    sleep(IDLE_WINDOW);
    let after: Work = node.work()?;
    println!(
        "  idle for {IDLE_WINDOW:?}, it reads {} bytes, writes {}, takes {:.2} CPU s and has {} MiB",
        after.read_bytes - before.read_bytes,
        after.written_bytes - before.written_bytes,
        after.cpu_seconds - before.cpu_seconds,
        node.resident_bytes()? / MIB
    );

    // Over its quota the capped node takes none of the noise, so all of it has to be relayed.
    drop(friends.nodes.remove(0));
    friends.launch(&mut cap.around(&friends.command(0, &["node", "--quota=1M"])))?;
    friends.until(client, 2, None)?;
    let before: u64 = friends.internet.traffic(friend)?.sent;
    let [(up, _), (down, _)] =
        friends.round_trip(client, client, RELAYED_BYTES, &["--min-copies=1"])?;
    println!(
        "  after SIGKILL it relays {} MiB up at {up:.0} Mbit/s and {} MiB down at {down:.0}, at a peak of {} MiB",
        RELAYED_BYTES / MIB,
        (friends.internet.traffic(friend)?.sent - before) / MIB,
        friends.nodes[1].peak_bytes()? / MIB
    );
    scratch::remove(&input)
}
