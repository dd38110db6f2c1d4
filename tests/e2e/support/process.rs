//! Running `dhtfs` in a temporary home, as a child that cannot outlive its test.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{self, PollFd, PollFlags};
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// Far more than anything takes on a busy machine: passing it means a hang.
const DEADLINE: Duration = Duration::from_secs(120);

/// A home, and a scratch directory beside it in which its commands run.
pub struct Home {
    root: TempDir,
    /// The `dhtfs` that runs its commands: at first the one that `TESTED_DHTFS` names, or else this build.
    pub binary: PathBuf,
}

impl Default for Home {
    fn default() -> Self {
        Self::new()
    }
}

impl Home {
    /// A home that does not exist yet.
    pub fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("scratch")).unwrap();
        Self {
            root,
            binary: std::env::var_os("TESTED_DHTFS")
                .map_or(env!("CARGO_BIN_EXE_dhtfs").into(), PathBuf::from),
        }
    }

    /// The home itself.
    pub fn path(&self) -> PathBuf {
        self.root.path().join("home")
    }

    /// A path in the commands' working directory.
    pub fn scratch(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.path().join("scratch").join(name)
    }

    /// Writes a scratch file, and the directories above it.
    pub fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) -> PathBuf {
        let path = self.scratch(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Writes a scratch file of [`noise`].
    pub fn noise(&self, name: impl AsRef<Path>, seed: u64, length: usize) -> PathBuf {
        self.write(name, &noise(seed, length))
    }

    /// `dhtfs` with these arguments, in this home and with none of the user's settings.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"DHTFS_") {
                command.env_remove(name);
            }
        }
        command.env("DHTFS_HOME", self.path());
        command.args(args).current_dir(self.scratch(""));
        command
    }

    /// Starts a command.
    pub fn spawn(&self, args: &[&str]) -> Running {
        Running::start(self.command(args), None)
    }

    /// Runs a command to its end.
    pub fn run(&self, args: &[&str]) -> Ran {
        self.spawn(args).finish()
    }

    /// Runs a command with `stdin` in a pipe.
    pub fn feed(&self, args: &[&str], stdin: &[u8]) -> Ran {
        Running::start(self.command(args), Some(stdin.to_vec())).finish()
    }

    /// What a command prints, which must succeed.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        self.run(args).success().text()
    }

    /// What a command prints with `--json`, which must succeed.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        self.run(&[&["--json"], args].concat()).success().json()
    }
}

/// A child process. It is killed when this is dropped, or when the starting thread ends.
pub struct Running {
    child: Child,
    line: String,
    stdout: Capture,
    stderr: Capture,
}

impl Running {
    /// Starts `command` with its output captured.
    pub fn start(command: Command, stdin: Option<Vec<u8>>) -> Self {
        let Some(bytes) = stdin else {
            return Self::reading(command, Stdio::null());
        };
        let (running, mut pipe) = Self::piped(command);
        // A command that fails need not read it all.
        thread::spawn(move || pipe.write_all(&bytes));
        running
    }

    /// Starts `command`, and leaves it to the caller to write its input.
    pub fn piped(command: Command) -> (Self, ChildStdin) {
        let mut running = Self::reading(command, Stdio::piped());
        let pipe = running.child.stdin.take().unwrap();
        (running, pipe)
    }

    /// Starts `command` with `stdin` as its input.
    pub fn reading(mut command: Command, stdin: impl Into<Stdio>) -> Self {
        die_with_parent(&mut command);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.stdin(stdin).spawn().unwrap();
        Self {
            line: format!("{:?}", command.get_args().collect::<Vec<_>>()),
            stdout: Capture::of(child.stdout.take().unwrap()),
            stderr: Capture::of(child.stderr.take().unwrap()),
            child,
        }
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Whether it has not exited yet.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends it a signal, unless it has exited.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits for it to exit.
    pub fn finish(mut self) -> Ran {
        let ended = poll(Duration::from_millis(20), || !self.is_running());
        assert!(ended, "{} hangs:\n{}", self.line, self.stderr());
        Ran {
            line: self.line.clone(),
            code: self.child.wait().unwrap().code(),
            stdout: self.stdout.finish(),
            stderr: String::from_utf8_lossy(&self.stderr.finish()).into_owned(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Covers a test binary that is itself killed, and so drops nothing.
#[allow(
    unsafe_code,
    reason = "there is no safe way to act between fork and exec"
)]
fn die_with_parent(command: &mut Command) {
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        let request = || rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
        command.pre_exec(move || Ok(request()?));
    }
}

/// A pipe that is read as it fills.
struct Capture {
    pipe: Arc<Pipe>,
    reader: Option<JoinHandle<()>>,
}

struct Pipe {
    end: fs::File,
    bytes: Mutex<Vec<u8>>,
}

impl Pipe {
    /// Takes in all that has been written so far, and says whether more may come.
    fn drain(&self) -> bool {
        let read = (&self.end).read_to_end(&mut self.bytes.lock().unwrap());
        read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

impl Capture {
    fn of(end: impl Into<OwnedFd>) -> Self {
        let (end, bytes) = (fs::File::from(end.into()), Mutex::default());
        rustix::io::ioctl_fionbio(&end, true).unwrap();
        let pipe = Arc::new(Pipe { end, bytes });
        let filled = Arc::clone(&pipe);
        let reader = Some(thread::spawn(move || {
            while filled.drain() {
                let _ = event::poll(&mut [PollFd::new(&filled.end, PollFlags::IN)], None);
            }
        }));
        Self { pipe, reader }
    }

    /// Does not rely on the reading thread, which may lag. So a test that has seen a line on stdout
    /// finds all that the process wrote to stderr before it.
    fn text(&self) -> String {
        self.pipe.drain();
        String::from_utf8_lossy(&self.pipe.bytes.lock().unwrap()).into_owned()
    }

    fn finish(&mut self) -> Vec<u8> {
        self.reader.take().unwrap().join().unwrap();
        std::mem::take(&mut self.pipe.bytes.lock().unwrap())
    }
}

/// A command that has ended.
pub struct Ran {
    line: String,
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// Its results.
    pub stdout: Vec<u8>,
    /// Its warnings and errors.
    pub stderr: String,
}

impl Ran {
    /// Asserts that it succeeded.
    #[track_caller]
    pub fn success(self) -> Self {
        self.fails(0, "")
    }

    /// Asserts its exit code, and that stderr has `message` in it.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> Self {
        let Self { line, stderr, .. } = &self;
        assert_eq!(self.code, Some(code), "{line} said:\n{stderr}");
        assert!(
            stderr.contains(message),
            "{line} did not say {message:?}:\n{stderr}"
        );
        self
    }

    /// Asserts that it failed as bad input should: this code, no results, the cause on one line.
    #[track_caller]
    pub fn refuses(self, code: i32, cause: &str) {
        let ran = self.fails(code, cause);
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
        assert_eq!(ran.text(), "");
    }

    /// Its results as text, trimmed.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).trim().to_owned()
    }

    /// Its results as one JSON document.
    #[track_caller]
    pub fn json(&self) -> Value {
        let parsed = serde_json::from_slice(&self.stdout);
        assert!(parsed.is_ok(), "{} printed:\n{}", self.line, self.text());
        parsed.unwrap()
    }
}

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Every regular file under `directory`, sorted.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_under(&entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// Copies what is in the directory `from` into `to`.
pub fn cp(flags: &str, from: &Path, to: &Path) {
    let mut command = Command::new("cp");
    command.arg(flags).arg(from.join(".")).arg(to);
    Running::start(command, None).finish().success();
}

/// Waits until `condition` holds. `what` completes "gave up waiting until …".
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    let met = poll(Duration::from_millis(250), condition);
    assert!(met, "gave up waiting until {what}");
}

/// Tries `condition` after growing pauses, and says whether it came to hold in time.
pub fn poll(longest_pause: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > DEADLINE {
            return false;
        }
        thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(2), longest_pause));
    }
    true
}
