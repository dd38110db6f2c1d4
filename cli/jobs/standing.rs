//! How each job stands, for `dhtfs jobs` and the owner's page.

use dhtfs_home::Home;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Job, Outcome, State};
use crate::failure::Failure;
use crate::output::describe::{counted, local_time, shown};
use crate::output::table::Column;

pub const COLUMNS: [Column; 4] = [
    ("LAST RUN", false),
    ("RESULT", false),
    ("NEXT RUN", false),
    ("JOB", false),
];

/// A job as it stands now.
pub struct Standing {
    pub job: Job,
    pub state: State,
    pub is_running: bool,
    pub next: Option<Timestamp>,
    pub is_due: bool,
}

pub fn standings(home: &Home) -> Result<Vec<Standing>, Failure> {
    let now: Timestamp = Timestamp::now();
    let zone: TimeZone = TimeZone::system();
    let standing = |job: Job| {
        let mut state: State = State::load(home, &job);
        let is_running: bool = super::is_running(home, &job);
        if !is_running {
            state.record_killed_run();
        }
        Standing {
            next: job.schedule.map(|it| it.next(&state, now, &zone)),
            is_due: !is_running && job.schedule.is_some_and(|it| it.is_due(&state, now, &zone)),
            job,
            state,
            is_running,
        }
    };
    Ok(super::read(home)?.into_iter().map(standing).collect())
}

pub fn row(it: &Standing) -> [String; 4] {
    let last: Option<&Outcome> = it.state.last.as_ref();
    let next: String = match it.next {
        _ if it.is_running => "running".to_owned(),
        _ if it.is_due => "due".to_owned(),
        Some(next) => local_time(next),
        None => "by hand".to_owned(),
    };
    [
        last.map_or("never".to_owned(), |last| local_time(last.began.into())),
        last.map_or("-", |last| last.verdict.word()).to_owned(),
        next,
        shown(&it.job.name),
    ]
}

pub fn remark(it: &Standing) -> Option<String> {
    let last: &Outcome = it.state.last.as_ref()?;
    let remark: String = match last.step.as_ref().zip(last.error.as_ref()) {
        Some((step, error)) => format!("{step}: {error}"),
        None if last.waiting_for_kit > 0 => format!(
            "the space of {} waits for `dhtfs run --kit FILE`",
            counted(last.waiting_for_kit, "old version")
        ),
        None => return None,
    };
    Some(shown(format!("{}: {remark}", it.job.name)))
}
