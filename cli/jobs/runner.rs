//! One run of a job: `before`, the upload, `after`, the check, retention, and telling how it went.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use dhtfs_certs::file;
use dhtfs_client::Backup;
use dhtfs_home::Home;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::catalog::{find_rewrites, with_timeout};
use super::child::{run_dhtfs, run_hook, stopped};
use super::run::{Run, variables};
use super::state::{Stored, Unfinished};
use super::{CommandLine, Job, Outcome, Schedule, Source, State, Verdict};
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, shown};
use crate::session::Session;

/// A step that hangs must not keep the timer from the other jobs for ever.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
const DEFAULT_HOOK_TIMEOUT: Duration = Duration::from_secs(6 * 60 * 60);
/// `dhtfs jobs` takes a job's lock for a moment, to see whether it is held.
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(50);
const SECRETS: [&str; 2] = ["DHTFS_PASSPHRASE", "DHTFS_PASSPHRASE_FILE"];

pub fn is_running(home: &Home, job: &Job) -> bool {
    file::is_locked(&home.job_lock(&job.key())).unwrap_or(false)
}

/// How a run begins.
struct Start {
    began: Timestamp,
    /// The time from which the next interval counts, if this run stores something anew.
    anchor: Timestamp,
    /// The failed run that this one goes on from.
    resumed: Option<Unfinished>,
    /// Whether the job's state could be saved.
    recorded: Result<(), Failure>,
}

/// Holds a job's lock, so that no two runs overlap.
pub struct Runner<'a> {
    job: &'a Job,
    context: &'a Context,
    is_stopped: &'a dyn Fn() -> bool,
    state: State,
    lock: File,
}

impl<'a> Runner<'a> {
    /// `None` if the job is running already.
    pub fn new(
        job: &'a Job,
        context: &'a Context,
        is_stopped: &'a dyn Fn() -> bool,
    ) -> Result<Option<Self>, Failure> {
        let path: PathBuf = context.home.job_lock(&job.key());
        let mut lock: Option<File> = file::try_lock(&path)?;
        if lock.is_none() {
            std::thread::sleep(LOCK_RETRY_DELAY);
            lock = file::try_lock(&path)?;
        }
        Ok(lock.map(|lock| Self {
            job,
            context,
            is_stopped,
            state: State::load(&context.home, job),
            lock,
        }))
    }

    /// Runs the job, unless it is to run `only_if_due` and is not.
    pub fn run(mut self, only_if_due: bool) -> Option<Outcome> {
        self.tell_of_killed_run();
        let start: Start = self.start(only_if_due)?;
        Some(self.carry_out(start))
    }

    fn tell_of_killed_run(&mut self) {
        if self.state.record_killed_run() {
            self.save();
            if let Some(killed) = &self.state.last {
                let _ = self.tell(killed);
            }
        }
    }

    /// Decides whether the job runs now, and whether it resumes a failed run. Records that it has begun.
    fn start(&mut self, only_if_due: bool) -> Option<Start> {
        let began: Timestamp = Timestamp::now();
        let zone: TimeZone = TimeZone::system();
        let schedule: Option<Schedule> = self.job.schedule;
        if only_if_due && !schedule.is_some_and(|it| it.is_due(&self.state, began, &zone)) {
            return None;
        }
        let is_retry: bool =
            only_if_due && schedule.is_some_and(|it| !it.is_upload_due(&self.state, began, &zone));
        self.state.unfinished.take_if(|_| !is_retry);
        self.state.first_tried.get_or_insert(began.into());
        self.state.running = Some(began.into());
        let recorded: Result<(), Failure> = self.state.save(&self.context.home, self.job);
        // With no record of its runs, the job would be due at every call of the timer.
        if recorded.is_err()
            && only_if_due
            && let Some(last) = self.last_in_catalog()
        {
            self.state.anchor = Some(last.into());
            if !schedule.is_some_and(|it| it.is_upload_due(&self.state, began, &zone)) {
                return None;
            }
        }
        Some(Start {
            began,
            anchor: schedule.map_or(began, |it| it.anchor(&self.state, began, &zone)),
            resumed: self.state.unfinished.take(),
            recorded,
        })
    }

    /// Runs the steps, tells how they went, and records that.
    fn carry_out(&mut self, start: Start) -> Outcome {
        let Start {
            began,
            anchor,
            resumed,
            recorded,
        } = start;
        self.context
            .output
            .note(format!("running the job {}", shown(&self.job.name)));

        let is_resumed: bool = resumed.is_some();
        let mut run: Run = resumed.map(Run::resuming).unwrap_or_default();
        let had_all: bool = self.has_stored_all(&run);
        self.back_up(&mut run, began);
        if !is_resumed && !run.stored.is_empty() {
            self.state.anchor = Some(anchor.into());
        }
        if !had_all && self.has_stored_all(&run) {
            self.state.stored = Some(began.into());
        }
        self.state.unfinished = run.unfinished();
        if recorded.is_ok() && run.failure.is_none() {
            self.save();
        }
        self.look_for_rewrite(&mut run);
        if let Err(cause) = recorded {
            run.note_flaw(
                "run",
                format!(
                    "nothing was checked or removed, since the run cannot be recorded: {cause}"
                ),
            );
        } else if run.failure.is_none() {
            self.keep_up(&mut run);
            self.state.unfinished.take_if(|_| run.failure.is_none());
        }
        let mut outcome: Outcome = run.outcome(began);
        // The run counts as ended only once it has been told, so a kill in between is told again.
        if let Err(failure) = self.tell(&outcome) {
            run.flaw = Some(("on-success", failure));
            outcome = run.outcome(began);
            let _ = self.tell(&outcome);
        }
        self.state.record(outcome.clone());
        self.save();
        outcome
    }

    /// When this host last stored any of the job's names.
    fn last_in_catalog(&self) -> Option<Timestamp> {
        let backups: Vec<Backup> = self.in_session(|session| Ok(session.backups()?)).ok()?;
        let host: String = (self.job.host.clone())
            .unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into());
        let lasts = backups.iter().map(|backup| &backup.last);
        lasts
            .filter(|it| {
                it.host() == OsStr::new(&host)
                    && self.job.names.iter().any(|name| name == it.name())
            })
            .map(|it| it.time())
            .max()
    }

    fn has_stored_all(&self, run: &Run) -> bool {
        run.stored.len() >= self.job.names.len()
    }

    fn back_up(&self, run: &mut Run, began: Timestamp) {
        let hooks = &self.job.hooks;
        if !self.has_stored_all(run) {
            if let Some(mistake) = self.job.mistyped_path(&self.state) {
                return run.note("paths", Err(Failure::usage(mistake)));
            }
            run.note("before", self.hook(&hooks.before, None));
            if run.failure.is_none() {
                self.upload_the_rest(run);
            }
        } else if !run.owes_after {
            return;
        }
        let after: Result<(), Failure> = self.hook(&hooks.after, Some(&run.outcome(began)));
        if let (Err(failure), Some(_)) = (&after, &run.failure) {
            self.warn("after", failure);
        }
        run.owes_after = after.is_err();
        run.note("after", after);
    }

    fn upload_the_rest(&self, run: &mut Run) {
        let missing: Vec<String> = self.job.missing_inputs();
        missing
            .iter()
            .skip(1)
            .for_each(|line| self.context.output.warn(line));
        // The paths that are there are stored all the same.
        run.note(
            "paths",
            missing
                .into_iter()
                .next()
                .map_or(Ok(()), |line| Err(Failure::other(line))),
        );
        match &self.job.source {
            Source::Command(words) => {
                let flags: [OsString; 2] = ["--stdin-from-command".into(), "--".into()];
                self.upload(run, [&flags, &words[..]].concat(), 1);
            }
            Source::Paths(paths) if run.stored.is_empty() => {
                self.upload(run, paths.iter().map(OsString::from).collect(), paths.len());
            }
            Source::Paths(paths) => {
                for (path, name) in paths.iter().zip(&self.job.names) {
                    if run
                        .stored
                        .iter()
                        .all(|it| it.name != name.to_string_lossy())
                    {
                        // A path's default name depends on the other paths.
                        let mut flag: OsString = "--name=".into();
                        flag.push(name);
                        self.upload(run, vec![flag, path.into()], 1);
                    }
                }
            }
        }
    }

    /// Uploads the `sources`, which are to give `wanted` versions.
    fn upload(&self, run: &mut Run, sources: Vec<OsString>, wanted: usize) {
        let arguments: Vec<OsString> =
            [vec!["upload".into()], self.job.upload.clone(), sources].concat();
        let (printed, result): (Value, Result<(), Failure>) = self.dhtfs(arguments, false);
        let uploads: &[Value] = printed["uploads"].as_array().map_or(&[], Vec::as_slice);
        let stored: Vec<Stored> = uploads
            .iter()
            .filter_map(|it| serde_json::from_value(it.clone()).ok())
            .collect();
        match result {
            Err(failure) if failure.exit == Exit::Incomplete && stored.len() == wanted => {
                run.note_flaw("upload", failure.message)
            }
            Ok(()) if stored.len() < wanted => run.note(
                "upload",
                Err(Failure::other("it did not say what it stored")),
            ),
            result => run.note("upload", result),
        }
        // Noted even if the upload failed: a retry keeps these versions, and must tell what they lack.
        if let Some(partial) = uploads.iter().find(|it| it["skipped"] != 0) {
            run.note_flaw(
                "upload",
                format!("{} lacks files that could not be read", partial["name"]),
            );
        }
        run.stored.extend(stored);
        // A disk that is not mounted looks like this, and nobody is there to read the warning.
        let is_hollow = |it: &&Value| it["shrunk"] == true || it["bytes"] == 0;
        if let Some(name) = uploads
            .iter()
            .find(is_hollow)
            .and_then(|it| it["name"].as_str())
        {
            run.note_flaw(
                "upload",
                format!("{name:?} is empty or almost empty; is a disk unplugged?"),
            );
        }
    }

    /// Nobody may review a locked home's versions for months, so this follows a failed step too.
    fn look_for_rewrite(&mut self, run: &mut Run) {
        if run.stored.is_empty() || (self.is_stopped)() || !self.is_locked() {
            return;
        }
        let stored: Vec<Stored> = run.stored.clone();
        let compared: BTreeMap<String, u64> = self.state.compared.clone();
        match self.in_session(move |session| find_rewrites(session, &stored, compared)) {
            Ok((titles, compared)) => {
                // It is saved only once the run has been told, so a kill before that loses no alarm.
                self.state.compared = compared;
                if let Some((title, others)) = titles.split_first() {
                    let others: String =
                        others.iter().map(|it| format!(", as is {it:?}")).collect();
                    run.raise_alarm("upload", format!("{title:?} is a near-total rewrite{others}; if that was not you, see `dhtfs diff` and the manual's locking.md"));
                }
            }
            Err(cause) => run.raise_alarm(
                "check",
                format!("the new versions cannot be compared with those before: {cause}"),
            ),
        }
    }

    fn is_locked(&self) -> bool {
        self.context.needs_kit().unwrap_or(false)
    }

    fn in_session<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Session) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        with_timeout(self.context, self.timeout(), work)
    }

    /// Checks, and applies the retention. The check comes first, so that nothing is removed while
    /// something is damaged.
    fn keep_up(&self, run: &mut Run) {
        let is_locked: bool = self.is_locked();
        if let Some(share) = &self.job.check {
            let arguments: Vec<OsString> =
                vec!["check".into(), format!("--read-data-subset={share}").into()];
            run.note("check", self.dhtfs(arguments, false).1);
        }
        let Some(first) = run
            .stored
            .first()
            .filter(|_| run.failure.is_none() && !self.job.retention.is_empty())
        else {
            return;
        };
        let mut arguments: Vec<OsString> = vec![
            "forget".into(),
            "--yes".into(),
            format!("--host={}", first.host).into(),
        ];
        arguments.extend(self.job.retention.iter().cloned());
        if is_locked {
            arguments.extend(["--dry-run".into(), "--accept".into()]);
        }
        arguments.push("--".into());
        arguments.extend(run.stored.iter().map(|it| OsString::from(&it.name)));
        let (printed, result): (Value, Result<(), Failure>) = self.dhtfs(arguments, true);
        let removed: u64 = printed["removed"].as_array().map_or(0, Vec::len) as u64;
        if is_locked {
            if let Err(cause) = result {
                run.note_flaw(
                    "forget",
                    format!("the old versions cannot be counted: {cause}"),
                );
            }
            run.waiting_for_kit = removed;
            if removed > 0 {
                self.context.output.warn(format!(
                    "this home is locked, so the space of {} waits for the kit: `dhtfs run {:?} --kit FILE`",
                    counted(removed, "old version"),
                    self.job.name
                ));
            }
            return;
        }
        run.note("forget", result);
        // Versions that `forget` would not accept may be the work of ransomware on a locked machine.
        let mut reviews = printed["locked_devices"].as_array().into_iter().flatten();
        if let Some(device) = reviews
            .find(|it| it["pending"] != 0)
            .and_then(|it| it["device"].as_str())
        {
            run.raise_alarm("forget", format!("the new versions of locked device {device:.8} look unusual; see `dhtfs forget --dry-run --keep-last 1`"));
        }
        // An earlier run may have removed versions, and then failed to prune.
        if run.failure.is_none()
            && (removed > 0 || self.state.failures > 0 || self.context.kit.is_some())
        {
            run.note("prune", self.dhtfs(vec!["prune".into()], true).1);
        }
    }

    fn timeout(&self) -> Duration {
        self.job.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// Logs `outcome`, and runs the command for it. It fails if `on-success` does.
    fn tell(&self, outcome: &Outcome) -> Result<(), Failure> {
        if outcome.verdict == Verdict::Success {
            return self.hook(&self.job.hooks.on_success, Some(outcome));
        }
        let step: &str = outcome.step.as_deref().unwrap_or_default();
        self.warn(step, outcome.error.as_deref().unwrap_or_default());
        if let Err(failure) = self.hook(&self.job.hooks.on_failure, Some(outcome)) {
            self.warn("on-failure", failure);
        }
        Ok(())
    }

    /// A command that is given an `outcome` cleans up or reports, so a request to stop lets it finish.
    fn hook(&self, words: &Option<CommandLine>, outcome: Option<&Outcome>) -> Result<(), Failure> {
        let Some((program, arguments)) = words.as_ref().and_then(|words| words.split_first())
        else {
            return Ok(());
        };
        let mut command: Command = self.command(program);
        command
            .args(arguments)
            .envs(outcome.into_iter().flat_map(variables));
        let timeout: Duration = self.job.hooks.timeout.unwrap_or(DEFAULT_HOOK_TIMEOUT);
        run_hook(command, timeout, &|| {
            outcome.is_none() && (self.is_stopped)()
        })
    }

    fn dhtfs(&self, arguments: Vec<OsString>, with_kit: bool) -> (Value, Result<(), Failure>) {
        match self.dhtfs_command(arguments, with_kit) {
            Ok(command) => run_dhtfs(command, self.timeout(), self.is_stopped),
            Err(failure) => (Value::Null, Err(failure)),
        }
    }

    fn dhtfs_command(&self, arguments: Vec<OsString>, with_kit: bool) -> Result<Command, Failure> {
        if (self.is_stopped)() {
            return Err(stopped());
        }
        let output = self.context.output;
        // This path still leads to the program after an upgrade has replaced its file.
        let own: PathBuf = PathBuf::from("/proc/self/exe");
        let program: PathBuf = std::env::current_exe()
            .ok()
            .filter(|path| path.exists())
            .unwrap_or(own);
        let mut command: Command = self.command(program.as_os_str());
        command
            .arg("--json")
            .args(output.quiet.then_some("--quiet"));
        command.args(std::iter::repeat_n("--verbose", output.verbose.into()));
        if let Some(kit) = self.context.kit.as_ref().filter(|_| with_kit) {
            command
                .arg("--kit")
                .arg(&kit.path)
                .env(SECRETS[0], OsStr::from_bytes(kit.passphrase()?));
        }
        // The empty lock file as stdin keeps the job locked if this process is killed before its child.
        command
            .args(arguments)
            .stdin(self.lock.try_clone().map_err(Failure::other)?);
        Ok(command)
    }

    fn command(&self, program: &OsStr) -> Command {
        let mut command: Command = Command::new(program);
        let home: PathBuf = std::path::absolute(self.context.home.root())
            .unwrap_or_else(|_| self.context.home.root().into());
        command
            .env("DHTFS_HOME", home)
            .env("DHTFS_JOB", &self.job.name);
        for secret in SECRETS {
            command.env_remove(secret);
        }
        command
    }

    /// A home that cannot be written must not stop a backup.
    fn save(&self) {
        if let Err(failure) = self.state.save(&self.context.home, self.job) {
            self.warn("its record", failure);
        }
    }

    fn warn(&self, step: &str, cause: impl std::fmt::Display) {
        self.context
            .output
            .warn(format!("job {:?}: {step}: {cause}", self.job.name));
    }
}

impl Drop for Runner<'_> {
    /// A daemon that a job's command has left behind may still have the lock file as its stdin.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}
