//! `dhtfs forget`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::time::Duration;

use dhtfs_client::{BlockId, Policy, Review, ReviewOptions, Verdict, Version};
use jiff::ZonedDateTime;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::confirm::confirm_removal;
use crate::output::describe::{counted, version_json, version_line};
use crate::output::progress::Bar;
use crate::output::{Output, reviews};
use crate::session::Session;
use crate::units::parse_retention;

/// Remove the versions that a policy does not keep
///
/// The policy applies to each source on its own: a name from one host and, unless --name chose it,
/// one path. A version stays if any rule keeps it, or if the later ones are almost empty, skipped
/// more or cannot be restored. Their space returns after `dhtfs prune`.
///
/// A locked home's versions count once they are accepted, which happens here unless they look unusual.
#[derive(clap::Args)]
pub struct Args {
    /// Only these names [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<OsString>,
    /// Keep the N newest versions
    #[arg(long, value_name = "N")]
    keep_last: Option<usize>,
    /// Keep the newest version of each of the last N hours that have one
    #[arg(long, value_name = "N")]
    keep_hourly: Option<usize>,
    /// The same for days
    #[arg(long, value_name = "N")]
    keep_daily: Option<usize>,
    /// The same for weeks, which start on Monday
    #[arg(long, value_name = "N")]
    keep_weekly: Option<usize>,
    /// The same for months
    #[arg(long, value_name = "N")]
    keep_monthly: Option<usize>,
    /// The same for years
    #[arg(long, value_name = "N")]
    keep_yearly: Option<usize>,
    /// Keep all that were made within this long before the newest, such as 30d, 6mo or 1y
    #[arg(long, value_name = "DURATION", value_parser = parse_retention)]
    keep_within: Option<Duration>,
    /// Only versions from this host
    #[arg(long)]
    host: Option<OsString>,
    /// Accept a locked home's new versions although they look unusual
    #[arg(long)]
    accept: bool,
    /// Show what would be removed, and remove nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Do not ask, even on a terminal
    #[arg(long, short)]
    yes: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let mut policy = Policy::default();
    policy.last = args.keep_last.unwrap_or(0);
    policy.hourly = args.keep_hourly.unwrap_or(0);
    policy.daily = args.keep_daily.unwrap_or(0);
    policy.weekly = args.keep_weekly.unwrap_or(0);
    policy.monthly = args.keep_monthly.unwrap_or(0);
    policy.yearly = args.keep_yearly.unwrap_or(0);
    policy.within = args.keep_within.unwrap_or_default();
    // `--accept` alone accepts, and removes nothing.
    let only_accepts: bool = args.accept && policy == Policy::default();
    if only_accepts {
        policy.last = usize::MAX;
    }
    policy.check()?;
    if !args.dry_run {
        context.ensure_may_delete()?;
    }
    let session = Session::open_for_files(context)?;
    session.ensure_current()?;
    // An acceptance cannot be undone, so the question comes before it.
    let mut confirmed: Vec<Version> = Vec::new();
    if args.accept && !only_accepts && !args.dry_run && !args.yes && io::stdin().is_terminal() {
        let (_, verdicts) = judge(&session, &args, &policy, true, context.output)?;
        confirmed = doomed(&verdicts);
        confirm_removal(&confirmed)?;
    }
    let (reviews, verdicts) = judge(&session, &args, &policy, args.dry_run, context.output)?;
    if !args.dry_run {
        let doomed: Vec<Version> = doomed(&verdicts);
        let confirmed: HashSet<BlockId> = confirmed.iter().map(Version::id).collect();
        if !args.yes && doomed.iter().any(|it| !confirmed.contains(&it.id())) {
            confirm_removal(&doomed)?;
        }
        session.remove(&doomed)?;
    }
    let (removed, kept): (Vec<_>, Vec<_>) = verdicts
        .iter()
        .partition(|verdict| verdict.reasons.is_empty());

    let output = context.output;
    if output.is_json {
        let list = |verdicts: &[&Verdict]| {
            verdicts
                .iter()
                .copied()
                .map(verdict_json)
                .collect::<Value>()
        };
        output.json(
            &json!({ "dry_run": args.dry_run, "kept": list(&kept), "removed": list(&removed), "locked_devices": reviews::to_json(&reviews) }),
        )?;
    } else {
        verdicts
            .iter()
            .try_for_each(|verdict| output.line(verdict_line(verdict)))?;
    }
    let count = counted(removed.len() as u64, "version");
    output.note(if args.dry_run {
        format!("would remove {count} and keep {}", kept.len())
    } else {
        format!(
            "removed {count} and kept {}; `dhtfs prune` frees the space",
            kept.len()
        )
    });
    Ok(())
}

/// Reviews locked homes' versions, and then applies the policy to those that count.
fn judge(
    session: &Session,
    args: &Args,
    policy: &Policy,
    dry_run: bool,
    output: Output,
) -> Result<(Vec<Review>, Vec<Verdict>), Failure> {
    let mut versions: Vec<Version> = candidates(session, args, output)?;
    let mut options: ReviewOptions = ReviewOptions::default();
    options.accept_unusual = args.accept;
    options.dry_run = dry_run;
    options.host = args.host.clone();
    if !args.names.is_empty() {
        options.names = versions.iter().map(|it| it.name().to_owned()).collect();
        options.names.dedup();
        options.accept_unusual &= !versions.is_empty();
    }
    let reviews: Vec<Review> = session.review(&options, &Bar::new(output, "checking"))?;
    reviews::report(&reviews, output);
    if dry_run {
        reviews
            .iter()
            .for_each(|review| review.apply_to(&mut versions));
    } else if reviews.iter().any(|review| !review.accepted.is_empty()) {
        // Read after the acceptance is written: a device that was shut out meanwhile then shows.
        session.ensure_current()?;
        versions = candidates(session, args, output)?;
    }
    let now: ZonedDateTime = ZonedDateTime::now();
    let verdicts: Vec<Verdict> =
        session.judge(policy, versions, &now, &Bar::new(output, "checking"))?;
    Ok((reviews, verdicts))
}

fn doomed(verdicts: &[Verdict]) -> Vec<Version> {
    let unkept = verdicts.iter().filter(|verdict| verdict.reasons.is_empty());
    unkept.map(|verdict| verdict.version.clone()).collect()
}

fn candidates(session: &Session, args: &Args, output: Output) -> Result<Vec<Version>, Failure> {
    let mut versions = if args.names.is_empty() {
        session.versions(None)?
    } else {
        Vec::new()
    };
    for name in &args.names {
        let of_name = session.versions(Some(name))?;
        // A name given twice must not count twice against the policy.
        if versions
            .iter()
            .all(|known: &Version| Some(known.name()) != of_name.first().map(Version::name))
        {
            versions.extend(of_name);
        }
    }
    if let Some(host) = &args.host
        && !versions.is_empty()
        && versions.iter().all(|version| version.host() != host)
    {
        let none = format!("no version is from the host {host:?}; `dhtfs devices` lists the hosts");
        output.warn(none);
    }
    versions.retain(|version| args.host.as_ref().is_none_or(|host| version.host() == host));
    Ok(versions)
}

fn verdict_json(verdict: &Verdict) -> Value {
    let mut object = version_json(&verdict.version);
    object["reasons"] = verdict.reasons.clone().into();
    object
}

fn verdict_line(
    Verdict {
        version, reasons, ..
    }: &Verdict,
) -> String {
    if reasons.is_empty() {
        format!("remove  {}", version_line(version))
    } else {
        format!(
            "keep    {}  ({})",
            version_line(version),
            reasons.join(", ")
        )
    }
}
