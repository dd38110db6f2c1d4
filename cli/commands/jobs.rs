//! `dhtfs jobs`.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::jobs::Outcome;
use crate::jobs::standing::{COLUMNS, Standing, remark, row, standings};
use crate::output::describe::shown;
use crate::output::table::table;

/// List the jobs in the home's config.toml, each with its last result and its next time
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let all: Vec<Standing> = standings(&context.home)?;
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
