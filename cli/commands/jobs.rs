//! `dhtfs jobs`.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::jobs::{self, Job, Outcome, State};
use crate::output::describe::{counted, local_time, shown};
use crate::output::table::{Column, table};

const COLUMNS: [Column; 4] = [
    ("LAST RUN", false),
    ("RESULT", false),
    ("NEXT RUN", false),
    ("JOB", false),
];

/// List the jobs in the home's config.toml, each with its last result and its next time
#[derive(clap::Args)]
pub struct Args {}

/// A job as it stands now.
struct Standing {
    job: Job,
    state: State,
    is_running: bool,
    next: Option<Timestamp>,
    is_due: bool,
}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let now: Timestamp = Timestamp::now();
    let zone: TimeZone = TimeZone::system();
    let standing = |job: Job| {
        let mut state: State = State::load(&context.home, &job);
        let is_running: bool = jobs::is_running(&context.home, &job);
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
    let all: Vec<Standing> = jobs::read(&context.home)?
        .into_iter()
        .map(standing)
        .collect();
    for mistake in all.iter().filter_map(|it| it.job.mistyped_path(&it.state)) {
        context.output.warn(mistake);
    }
    let mut text: Vec<String> = vec![table(COLUMNS, all.iter().map(row))];
    text.extend(all.iter().filter_map(remark));
    if all.is_empty() {
        text = vec![shown(format!("{:?} has no job", context.home.config()))];
    }
    let document: Value = json!({ "jobs": all.iter().map(standing_json).collect::<Value>() });
    context.output.result(&document, text.join("\n"))
}

fn row(it: &Standing) -> [String; 4] {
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

fn remark(it: &Standing) -> Option<String> {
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

fn standing_json(it: &Standing) -> Value {
    json!({
        "name": it.job.name,
        "every_seconds": it.job.schedule.map(|schedule| schedule.every.as_secs()),
        "running": it.is_running,
        "due": it.is_due,
        "next": it.next.map(|time| time.to_string()),
        "failures": it.state.failures,
        "last": it.state.last.as_ref().map(outcome_json),
        "last_stored": it.state.stored.map(|time| Timestamp::from(time).to_string()),
    })
}

pub fn outcome_json(outcome: &Outcome) -> Value {
    json!({
        "result": outcome.verdict,
        "began": Timestamp::from(outcome.began).to_string(),
        "ended": Timestamp::from(outcome.ended).to_string(),
        "step": outcome.step,
        "exit": outcome.exit,
        "error": outcome.error,
        "versions": outcome.stored,
        "waiting_for_kit": outcome.waiting_for_kit,
    })
}
