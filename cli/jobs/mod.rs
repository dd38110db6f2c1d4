//! Jobs: backups that `config.toml` describes, and that `dhtfs run` carries out.

mod catalog;
mod child;
mod config;
mod run;
mod runner;
mod schedule;
pub mod standing;
mod state;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use dhtfs_home::Home;
use dhtfs_storage::BlockId;
use jiff::Timestamp;

pub use self::config::read;
pub use self::runner::{Runner, is_running};
use self::schedule::Schedule;
pub use self::state::{Outcome, State, Verdict};
use crate::output::describe::{local_time, shown};

/// A program and its arguments. No shell reads them.
type CommandLine = Vec<OsString>;

pub struct Job {
    pub name: String,
    /// `None` for a job that runs only when it is named.
    pub schedule: Option<Schedule>,
    source: Source,
    /// What it stores under: one for each path.
    names: Vec<OsString>,
    host: Option<String>,
    /// Flags for `dhtfs upload`.
    upload: Vec<OsString>,
    /// Flags for `dhtfs forget`. With none, nothing is removed.
    retention: Vec<OsString>,
    /// The argument of `dhtfs check --read-data-subset`.
    check: Option<String>,
    hooks: Hooks,
    /// For each step that is no hook.
    timeout: Option<Duration>,
    /// The files that it reads, each with the place in `config.toml` that names it.
    inputs: Vec<(PathBuf, String)>,
}

enum Source {
    Paths(Vec<PathBuf>),
    Command(CommandLine),
}

#[derive(Default)]
struct Hooks {
    before: Option<CommandLine>,
    after: Option<CommandLine>,
    on_success: Option<CommandLine>,
    on_failure: Option<CommandLine>,
    timeout: Option<Duration>,
}

impl Job {
    /// Names the job's state file and lock. It is a hash, since not every job's name can be a file's.
    fn key(&self) -> String {
        format!("{:.32}", BlockId::of(self.name.as_bytes()))
    }

    /// A line for each of its paths that is not there.
    fn missing_inputs(&self) -> Vec<String> {
        let missing = |(path, place): &(PathBuf, String)| {
            let cause = path.metadata().err()?;
            Some(format!("{place}: cannot read {path:?}: {cause}"))
        };
        self.inputs.iter().filter_map(missing).collect()
    }

    /// Why the job cannot start, if it seems to have a mistyped path: one that is missing, in a job that
    /// has never stored anything and has no `before` that could mount it.
    pub fn mistyped_path(&self, state: &State) -> Option<String> {
        let is_suspect: bool = self.hooks.before.is_none() && state.stored.is_none();
        self.missing_inputs()
            .into_iter()
            .next()
            .filter(|_| is_suspect)
    }
}

/// What to say of a home with no job, if it has run some. An editor on a full disk leaves an empty file.
pub fn vanished(home: &Home) -> Option<String> {
    let records: PathBuf = home.jobs();
    records.read_dir().ok()?.next()?.ok()?;
    Some(format!(
        "{:?} has no job any more; if that is meant, delete {records:?}",
        home.config()
    ))
}

/// A sentence for each job of `home` that has stored nothing for twice its interval, or one that says
/// why none can run. The catalog cannot show a job that has never worked.
pub fn overdue(home: &Home) -> Vec<String> {
    let jobs: Vec<Job> = match read(home) {
        Ok(jobs) => jobs,
        Err(mistake) => return vec![shown(format!("No job can run: {mistake}"))],
    };
    if let Some(loss) = vanished(home).filter(|_| jobs.is_empty()) {
        return vec![shown(format!("No job can run: {loss}"))];
    }
    // A job that no timer has ever started is late too.
    let edited: Option<Timestamp> = (home.config().metadata())
        .and_then(|file| file.modified())
        .ok()
        .and_then(|time| time.try_into().ok());
    let sentence = |job: &Job| {
        let state: State = State::load(home, job);
        let since: Timestamp = state
            .stored
            .or(state.first_tried)
            .map(Timestamp::from)
            .or(edited)?;
        let is_overdue: bool = job.schedule?.is_overdue(since, Timestamp::now());
        let name: String = shown(&job.name);
        is_overdue.then(|| {
            format!(
                "Late: the job {name} has not been done since {}; see `dhtfs jobs`.",
                local_time(since)
            )
        })
    };
    jobs.iter().filter_map(sentence).collect()
}
