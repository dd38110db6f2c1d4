//! What a run of a job has come to, and how that is put to the user's commands.

use jiff::Timestamp;

use super::state::{Stored, Unfinished};
use super::{Outcome, Verdict};
use crate::failure::{Exit, Failure};
use crate::output::describe::shown;

/// A step that went wrong, by its name.
pub type Fault = (&'static str, Failure);

/// What a run has come to so far.
#[derive(Default)]
pub struct Run {
    pub stored: Vec<Stored>,
    /// The first step that failed.
    pub failure: Option<Fault>,
    /// The first thing that makes the run partial, such as files that the new versions lack.
    pub flaw: Option<Fault>,
    /// A sign of ransomware. It makes the run partial, and is told whatever else has gone wrong.
    alarm: Option<Fault>,
    pub waiting_for_kit: u64,
    /// Whether `after` has failed, and is to be tried again.
    pub owes_after: bool,
}

impl Run {
    pub fn resuming(earlier: Unfinished) -> Self {
        let flaw = |message: String| ("upload", Failure::new(Exit::Incomplete, message));
        Self {
            stored: earlier.stored,
            flaw: earlier.flaw.map(flaw),
            owes_after: earlier.owes_after,
            ..Self::default()
        }
    }

    /// What a retry is to go on from. `None` if it has to start anew.
    pub fn unfinished(&self) -> Option<Unfinished> {
        let flaw: Option<&Fault> = self.flaw.as_ref().filter(|(step, _)| *step == "upload");
        (!self.stored.is_empty()).then(|| Unfinished {
            stored: self.stored.clone(),
            flaw: flaw.map(|(_, failure)| failure.message.clone()),
            owes_after: self.owes_after,
        })
    }

    pub fn note_flaw(&mut self, step: &'static str, message: String) {
        self.flaw
            .get_or_insert((step, Failure::new(Exit::Incomplete, message)));
    }

    pub fn raise_alarm(&mut self, step: &'static str, message: String) {
        self.alarm
            .get_or_insert((step, Failure::new(Exit::Incomplete, message)));
    }

    pub fn note(&mut self, step: &'static str, result: Result<(), Failure>) {
        if let Err(failure) = result {
            self.failure.get_or_insert((step, failure));
        }
    }

    pub fn outcome(&self, began: Timestamp) -> Outcome {
        let told: Vec<&Fault> = match &self.failure {
            Some(failure) => [failure].into_iter().chain(&self.alarm).collect(),
            None => self.alarm.iter().chain(&self.flaw).collect(),
        };
        let messages: Vec<&str> = told.iter().map(|(_, it)| it.message.as_str()).collect();
        let fault: Option<&Fault> = told.first().copied();
        Outcome {
            began: began.into(),
            ended: Timestamp::now().into(),
            verdict: match (&self.failure, fault) {
                (Some(_), _) => Verdict::Failure,
                (None, Some(_)) => Verdict::Partial,
                (None, None) => Verdict::Success,
            },
            step: fault.map(|(step, _)| (*step).to_owned()),
            exit: fault.map_or(0, |(_, failure)| failure.exit as i32),
            error: fault.map(|_| messages.join("; also: ")),
            stored: self.stored.clone(),
            waiting_for_kit: self.waiting_for_kit,
        }
    }
}

/// The variables that tell a hook of the run so far.
pub fn variables(outcome: &Outcome) -> [(&'static str, String); 8] {
    let title = |it: &Stored| format!("{}@{}", it.name, it.version.to_string().trim_matches('"'));
    let stored = || outcome.stored.iter();
    [
        ("DHTFS_JOB_RESULT", outcome.verdict.word().to_owned()),
        ("DHTFS_JOB_STEP", outcome.step.clone().unwrap_or_default()),
        ("DHTFS_JOB_EXIT", outcome.exit.to_string()),
        (
            "DHTFS_JOB_ERROR",
            shown(outcome.error.as_deref().unwrap_or_default()),
        ),
        (
            "DHTFS_JOB_VERSIONS",
            Vec::from_iter(stored().map(title)).join("\n"),
        ),
        (
            "DHTFS_JOB_SENT_BYTES",
            stored().map(|it| it.sent_bytes).sum::<u64>().to_string(),
        ),
        (
            "DHTFS_JOB_COPIES",
            stored().map(|it| it.copies).min().unwrap_or(0).to_string(),
        ),
        (
            "DHTFS_JOB_WAITING_FOR_KIT",
            outcome.waiting_for_kit.to_string(),
        ),
    ]
}
