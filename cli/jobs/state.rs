//! How a job has fared, as JSON in the home's `jobs/`.

use std::collections::BTreeMap;

use dhtfs_certs::file;
use dhtfs_home::Home;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Job;
use crate::failure::{Exit, Failure};

/// A time in whole seconds since 1970.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Second(i64);

impl From<Timestamp> for Second {
    fn from(time: Timestamp) -> Self {
        Self(time.as_second())
    }
}

impl From<Second> for Timestamp {
    fn from(Second(seconds): Second) -> Self {
        Self::from_second(seconds).unwrap_or_default()
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub first_tried: Option<Second>,
    /// For each name, the highest counter up to which a locked home has looked for a rewrite.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub compared: BTreeMap<String, u64>,
    /// When the last run began that stored all of the job's paths.
    pub stored: Option<Second>,
    /// The time from which the next interval counts.
    pub anchor: Option<Second>,
    pub last: Option<Outcome>,
    /// How many runs in a row have failed.
    pub failures: u32,
    /// When the run began that is under way, or was killed.
    pub running: Option<Second>,
    pub unfinished: Option<Unfinished>,
}

/// A run that failed after it had stored something. Its retry stores none of that again, since each new
/// version pushes out an older one.
#[derive(Serialize, Deserialize)]
pub struct Unfinished {
    pub stored: Vec<Stored>,
    /// What those versions lack.
    pub flaw: Option<String>,
    pub owes_after: bool,
}

/// A version that a run has made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stored {
    pub name: String,
    pub host: String,
    pub version: serde_json::Value,
    pub sent_bytes: u64,
    pub copies: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Success,
    /// There is a new version, but it lacks something. Another try would not change that.
    Partial,
    Failure,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Partial => "partial",
            Self::Failure => "failure",
        }
    }
}

/// How one run ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub began: Second,
    pub ended: Second,
    pub verdict: Verdict,
    /// Unless it succeeded: the step that went wrong, the exit code, and the cause.
    pub step: Option<String>,
    pub exit: i32,
    pub error: Option<String>,
    pub stored: Vec<Stored>,
    /// How many versions retention would remove, if the home were not locked.
    pub waiting_for_kit: u64,
}

impl Outcome {
    /// The outcome of a run which began at `time`, and has not said how it ended.
    pub fn begun(time: Timestamp) -> Self {
        Self {
            began: time.into(),
            ended: time.into(),
            verdict: Verdict::Failure,
            step: Some("run".to_owned()),
            exit: Exit::Other as i32,
            error: Some("the run was killed, or its machine stopped".to_owned()),
            stored: Vec::new(),
            waiting_for_kit: 0,
        }
    }
}

impl State {
    /// A state that cannot be read counts as none, so that the job runs.
    pub fn load(home: &Home, job: &Job) -> Self {
        let bytes: Option<Vec<u8>> = file::read(&home.job_state(&job.key())).ok().flatten();
        bytes
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .unwrap_or_default()
    }

    pub fn save(&self, home: &Home, job: &Job) -> Result<(), Failure> {
        let bytes: Vec<u8> = serde_json::to_vec(self).map_err(Failure::other)?;
        Ok(file::write(&home.job_state(&job.key()), &bytes)?)
    }

    pub fn record(&mut self, outcome: Outcome) {
        self.failures = match outcome.verdict {
            Verdict::Failure => self.failures.saturating_add(1),
            Verdict::Success | Verdict::Partial => 0,
        };
        self.running = None;
        self.last = Some(outcome);
    }

    /// Counts the run that was under way as failed, and says whether there was one. Call it only when
    /// no process holds the job's lock.
    pub fn record_killed_run(&mut self) -> bool {
        let began: Option<Second> = self.running;
        began
            .inspect(|&began| self.record(Outcome::begun(began.into())))
            .is_some()
    }
}
