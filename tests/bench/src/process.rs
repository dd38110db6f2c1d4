//! Running commands and servers, and what they cost.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process};
use wait4::Wait4;

use crate::Result;

/// The unit of `/proc/PID/stat` on every Linux port that Rust supports.
const TICKS_PER_SECOND: f64 = 100.0;

/// What one command took.
#[derive(Clone, Default)]
pub struct Cost {
    pub seconds: f64,
    /// Of the command and its children.
    pub cpu_seconds: f64,
    /// Of each server, meanwhile.
    pub servers: Vec<Work>,
    /// All that crossed the loopback interface meanwhile.
    pub traffic_bytes: u64,
    pub peak_bytes: u64,
    pub stdout: Vec<u8>,
}

/// What a process has done.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub cpu_seconds: f64,
    /// From the disk, not from the page cache.
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl Cost {
    /// The most that one server did.
    pub fn busiest_server(&self) -> Work {
        self.servers
            .iter()
            .fold(Work::default(), |most, work| Work {
                cpu_seconds: most.cpu_seconds.max(work.cpu_seconds),
                read_bytes: most.read_bytes.max(work.read_bytes),
                written_bytes: most.written_bytes.max(work.written_bytes),
            })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).trim().to_owned()
    }
}

/// Runs `command` to its end, which must be a success.
pub fn run(command: &mut Command) -> Result<Cost> {
    let mut log = tempfile::tempfile()?;
    command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(log.try_clone()?);
    let started = Instant::now();
    let mut child = command
        .spawn()
        .map_err(|cause| format!("{command:?}: {cause}"))?;
    let mut stdout = Vec::new();
    child
        .stdout
        .take()
        .ok_or("no pipe")?
        .read_to_end(&mut stdout)?;
    let ended = child.wait4()?;
    let seconds = started.elapsed().as_secs_f64();
    if !ended.status.success() {
        log.rewind()?;
        return Err(format!(
            "{command:?}: {}: {}",
            ended.status,
            io::read_to_string(log)?
        )
        .into());
    }
    Ok(Cost {
        seconds,
        cpu_seconds: (ended.rusage.utime + ended.rusage.stime).as_secs_f64(),
        servers: Vec::new(),
        traffic_bytes: 0,
        peak_bytes: ended.rusage.maxrss,
        stdout,
    })
}

/// Like [`run`], from a disk with nothing left to write until it has nothing again, and with what
/// `servers` did meanwhile.
pub fn measure(command: &mut Command, servers: &[Server]) -> Result<Cost> {
    rustix::fs::sync();
    let work = || {
        servers
            .iter()
            .map(Server::work)
            .collect::<Result<Vec<Work>>>()
    };
    let before: Vec<Work> = work()?;
    let traffic: u64 = loopback_bytes()?;
    let mut cost: Cost = run(command)?;
    let ended: Instant = Instant::now();
    rustix::fs::sync();
    cost.seconds += ended.elapsed().as_secs_f64();
    cost.traffic_bytes = loopback_bytes()? - traffic;
    cost.servers = (work()?.into_iter().zip(before))
        .map(|(after, before)| Work {
            cpu_seconds: after.cpu_seconds - before.cpu_seconds,
            read_bytes: after.read_bytes - before.read_bytes,
            written_bytes: after.written_bytes - before.written_bytes,
        })
        .collect();
    Ok(cost)
}

fn loopback_bytes() -> Result<u64> {
    let table: String = fs::read_to_string("/proc/net/dev")?;
    let line = table
        .lines()
        .find_map(|line| line.trim_start().strip_prefix("lo:"));
    Ok(line
        .and_then(|it| it.split_whitespace().next())
        .ok_or("no loopback interface")?
        .parse()?)
}

pub fn is_installed(program: &str) -> bool {
    run(Command::new(program).arg("--help")).is_ok()
}

/// A process that runs until this is dropped.
pub struct Server(Child);

impl Server {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::piped())
                .spawn()?,
        ))
    }

    /// Waits for the first line that it prints.
    pub fn first_line(&mut self) -> Result<String> {
        let stdout = self.0.stdout.as_mut().ok_or("no pipe")?;
        Ok(BufReader::new(stdout)
            .lines()
            .next()
            .ok_or("the server did not start")??)
    }

    /// Asks it to stop, and waits for that.
    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.0), Signal::TERM)?;
        Ok(self.0.wait().map(drop)?)
    }

    pub fn work(&self) -> Result<Work> {
        let io: String = fs::read_to_string(format!("/proc/{}/io", self.0.id()))?;
        let count = |field: &str| -> Result<u64> {
            let value: Option<&str> = io.lines().find_map(|line| line.strip_prefix(field));
            Ok(value.ok_or("an odd io file")?.parse()?)
        };
        Ok(Work {
            cpu_seconds: self.cpu_seconds()?,
            read_bytes: count("read_bytes: ")?,
            written_bytes: count("write_bytes: ")?,
        })
    }

    fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let (_, fields) = stat.rsplit_once(") ").ok_or("an odd stat file")?;
        let user_and_system = fields.split(' ').skip(11).take(2).map(str::parse::<f64>);
        Ok(user_and_system.sum::<std::result::Result<f64, _>>()? / TICKS_PER_SECOND)
    }

    pub fn peak_bytes(&self) -> Result<u64> {
        self.memory("VmHWM:")
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        self.memory("VmRSS:")
    }

    fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kib: u64 = line
            .ok_or("the server is gone")?
            .trim_end_matches("kB")
            .trim()
            .parse()?;
        Ok(kib << 10)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The highest peak of memory among `servers`.
pub fn peak_of(servers: &[Server]) -> Result<u64> {
    (servers.iter()).try_fold(0, |most, server| Ok(server.peak_bytes()?.max(most)))
}
