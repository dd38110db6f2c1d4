//! Running a job's steps as child processes, so that whatever ends one, the rest of the job goes on.

use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::failure::{Exit, Failure};
use crate::output::describe::rounded;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a child has between being asked to stop and being killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a child's pipes may stay open after it, held by a process that it has left behind.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Only a child that cannot be killed keeps its stdout open this long.
const RESULT_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_RESULT_BYTES: u64 = 256 << 20;
const MAX_LINE_BYTES: u64 = 4096;

/// Runs a user's command, until it ends, `timeout` has passed or `is_stopped`. Its output goes to stderr.
pub fn run_hook(
    mut command: Command,
    timeout: Duration,
    is_stopped: &dyn Fn() -> bool,
) -> Result<(), Failure> {
    let mut child: Child = spawn(command.stdin(Stdio::null()).stdout(io::stderr()))?;
    let began: Instant = Instant::now();
    let status: ExitStatus = wait(&mut child, &|| is_stopped() || began.elapsed() > timeout)?;
    let program = command.get_program();
    if is_stopped() {
        Err(stopped())
    } else if began.elapsed() > timeout {
        Err(Failure::other(format!(
            "{program:?} was stopped after {}; see hook-timeout",
            rounded(timeout)
        )))
    } else if status.success() {
        Ok(())
    } else {
        Err(Failure::other(format!("{program:?} ended with {status}")))
    }
}

/// Runs `dhtfs --json`, and returns what it printed, which a failure may have too.
pub fn run_dhtfs(
    mut command: Command,
    timeout: Duration,
    is_stopped: &dyn Fn() -> bool,
) -> (Value, Result<(), Failure>) {
    // On a terminal the child draws its progress, and the user has seen its error.
    if !io::stderr().is_terminal() {
        command.stderr(Stdio::piped());
    }
    let mut child: Child = match spawn(command.stdout(Stdio::piped())) {
        Ok(child) => child,
        Err(failure) => return (Value::Null, Err(failure)),
    };
    let error: Arc<Mutex<Option<String>>> = Arc::default();
    let printed: Receiver<Value> = in_background(child.stdout.take(), |out| {
        serde_json::from_reader(BufReader::new(out.take(MAX_RESULT_BYTES))).unwrap_or_default()
    });
    let last_error = Arc::clone(&error);
    let relayed: Receiver<()> =
        in_background(child.stderr.take(), move |log| relay(log, &last_error));
    let began: Instant = Instant::now();
    let status: Result<ExitStatus, Failure> =
        wait(&mut child, &|| is_stopped() || began.elapsed() > timeout);
    let _ = relayed.recv_timeout(DRAIN_TIMEOUT);
    let error: Option<String> = error.lock().unwrap_or_else(PoisonError::into_inner).take();
    let result: Result<(), Failure> = status.and_then(|status| match status.code() {
        Some(0) => Ok(()),
        _ if is_stopped() => Err(stopped()),
        _ if began.elapsed() > timeout => Err(Failure::other(format!(
            "it was stopped after {}, and the next try resumes it; see the job's timeout",
            rounded(timeout)
        ))),
        code => {
            let message: String = error.unwrap_or_else(|| format!("it ended with {status}"));
            Err(Failure::new(
                code.map_or(Exit::Other, Exit::of_code),
                message,
            ))
        }
    });
    (
        printed.recv_timeout(RESULT_TIMEOUT).unwrap_or_default(),
        result,
    )
}

pub fn stopped() -> Failure {
    Failure::new(Exit::Interrupted, "it was told to stop")
}

fn spawn(command: &mut Command) -> Result<Child, Failure> {
    let child: io::Result<Child> = command.spawn();
    child
        .map_err(|cause| Failure::other(format!("cannot run {:?}: {cause}", command.get_program())))
}

/// Waits for `child`, and ends it once `is_over`.
fn wait(child: &mut Child, is_over: &dyn Fn() -> bool) -> Result<ExitStatus, Failure> {
    let mut asked: Option<Instant> = None;
    loop {
        if let Some(status) = child.try_wait().map_err(Failure::other)? {
            return Ok(status);
        }
        match asked {
            None if is_over() => {
                let _ = kill_process(Pid::from_child(child), Signal::TERM);
                asked = Some(Instant::now());
            }
            // One that is stuck in the kernel, as on a dead network disk, does not even die of this.
            Some(at) if at.elapsed() > 2 * STOP_TIMEOUT => {
                return Err(Failure::other("it hangs, and cannot be killed"));
            }
            Some(at) if at.elapsed() > STOP_TIMEOUT => drop(child.kill()),
            _ => {}
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// Gives nothing if there is no `pipe`, or no thread to read it.
fn in_background<P: Send + 'static, T: Send + 'static>(
    pipe: Option<P>,
    read: impl FnOnce(P) -> T + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = mpsc::channel();
    let _ = thread::Builder::new().spawn(move || pipe.map(|pipe| sender.send(read(pipe)).is_ok()));
    receiver
}

/// Copies `log` to stderr, and keeps its last error.
fn relay(log: impl Read, error: &Mutex<Option<String>>) {
    let mut log = BufReader::new(log);
    let mut line: Vec<u8> = Vec::new();
    while let Ok(1..) = log
        .by_ref()
        .take(MAX_LINE_BYTES)
        .read_until(b'\n', &mut line)
    {
        // The child goes on whether or not anyone reads its log.
        let _ = io::stderr().write_all(&line);
        if let Some(message) = line.strip_prefix(b"error: ") {
            let message: String = String::from_utf8_lossy(message)
                .trim_end()
                .replace('\0', "");
            *error.lock().unwrap_or_else(PoisonError::into_inner) = Some(message);
        }
        line.clear();
    }
}
