//! `dhtfs run`.

use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::jobs::outcome_json;
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::jobs::{self, Job, Outcome, Runner, State, Verdict};
use crate::kit::is_dash;
use crate::output::describe::{counted, shown};
use crate::signals;

/// Run the jobs in the home's config.toml
///
/// Each runs `before`, uploads, runs `after`, checks, applies its retention and then runs `on-success`
/// or `on-failure`. On a locked home, retention needs --kit FILE.
#[derive(clap::Args)]
pub struct Args {
    /// Only these jobs [default: all]
    #[arg(value_name = "JOB")]
    jobs: Vec<String>,
    /// Only those whose time has come, or that have failed and are to be tried again
    #[arg(long)]
    due: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let jobs: Vec<Job> = choose(jobs::read(&context.home)?, &args, context)?;
    if context.kit.as_ref().is_some_and(|kit| is_dash(&kit.path)) {
        return Err(Failure::usage(
            "`dhtfs run` reads the kit more than once; give it a file",
        ));
    }
    context.kit()?;
    // By hand, a mistyped path stops every job. Under `--due` it fails its own job alone.
    let mut mistakes = jobs
        .iter()
        .filter_map(|job| job.mistyped_path(&State::load(&context.home, job)));
    if let Some(mistake) = mistakes.next().filter(|_| !args.due) {
        return Err(Failure::usage(mistake));
    }
    let stop: JoinHandle<()> = context
        .runtime
        .spawn(signals::stop_request(&context.runtime)?);
    let is_stopped = || stop.is_finished();

    let mut results: Vec<Value> = Vec::new();
    let mut exits: Vec<Exit> = Vec::new();
    for job in jobs.iter().take_while(|_| !is_stopped()) {
        let outcome: Option<Outcome> = match Runner::new(job, context, &is_stopped) {
            Ok(Some(runner)) => runner.run(args.due),
            Ok(None) if args.due => None,
            unstarted => {
                let cause: String = unstarted
                    .err()
                    .map_or("it is running already".to_owned(), |it| it.message);
                output.warn(format!("job {:?}: {cause}", job.name));
                exits.push(Exit::Other);
                None
            }
        };
        let Some(outcome) = outcome else {
            continue;
        };
        if outcome.verdict != Verdict::Success {
            exits.push(Exit::of_code(outcome.exit));
        }
        if !output.is_json {
            // The other jobs run whether or not anyone reads this.
            let _ = output.line(format!(
                "{:7}  {}",
                outcome.verdict.word(),
                shown(&job.name)
            ));
        }
        let mut result: Value = outcome_json(&outcome);
        result["name"] = job.name.as_str().into();
        results.push(result);
    }
    if output.is_json {
        output.json(&json!({ "jobs": results }))?;
    }
    if is_stopped() {
        return Err(Failure::interrupted());
    }
    match exits
        .iter()
        .find(|exit| **exit != Exit::Incomplete)
        .or(exits.first())
    {
        Some(&exit) => Err(Failure::new(
            exit,
            format!(
                "{} did not succeed; see above, or `dhtfs jobs`",
                counted(exits.len() as u64, "job")
            ),
        )),
        None => Ok(()),
    }
}

fn choose(mut jobs: Vec<Job>, args: &Args, context: &Context) -> Result<Vec<Job>, Failure> {
    let config = context.home.config();
    if let Some(unknown) = args
        .jobs
        .iter()
        .find(|name| jobs.iter().all(|job| job.name != **name))
    {
        let message: String = format!("{config:?} has no job {unknown:?}; `dhtfs jobs` lists them");
        return Err(Failure::new(Exit::NotFound, message));
    }
    if let Some(loss) = jobs::vanished(&context.home).filter(|_| jobs.is_empty()) {
        return Err(Failure::usage(loss));
    }
    // A home whose disk is not mounted has no config.toml, and its timer must not look healthy.
    if jobs.is_empty() && !(args.due && context.home.keyring().credentials()?.is_some()) {
        let example: &str =
            r#"add one, as in: [jobs.docs] paths = ["~/Documents"] every = "1d", on three lines"#;
        return Err(Failure::usage(format!("{config:?} has no job; {example}")));
    }
    jobs.retain(|job| args.jobs.is_empty() || args.jobs.contains(&job.name));
    Ok(jobs)
}
