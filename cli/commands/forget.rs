//! `dhtfs forget`.

use std::ffi::OsString;
use std::time::Duration;

use dhtfs_client::{Policy, Verdict, Version};
use jiff::ZonedDateTime;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::Output;
use crate::output::confirm::confirm_removal;
use crate::output::describe::{counted, version_json, version_line};
use crate::output::progress::Bar;
use crate::session::Session;
use crate::units::parse_retention;

/// Remove the versions that a policy does not keep
///
/// The policy applies to each source on its own: a name from one host and, unless --name chose it,
/// one path. A version stays if any rule keeps it, or if the later ones are almost empty, skipped
/// more or cannot be restored. Their space returns after `dhtfs prune`.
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
    policy.check()?;
    let session = Session::open_for_files(context)?;
    session.ensure_current()?;
    let versions: Vec<Version> = candidates(&session, &args, context.output)?;
    let now = ZonedDateTime::now();
    let verdicts = session.judge(
        &policy,
        versions,
        &now,
        &Bar::new(context.output, "checking"),
    )?;
    let (removed, kept): (Vec<_>, Vec<_>) = verdicts
        .iter()
        .partition(|verdict| verdict.reasons.is_empty());
    let doomed: Vec<Version> = removed
        .iter()
        .map(|verdict| verdict.version.clone())
        .collect();
    if !args.dry_run {
        if !args.yes {
            confirm_removal(&doomed)?;
        }
        session.remove(&doomed)?;
    }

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
            &json!({ "dry_run": args.dry_run, "kept": list(&kept), "removed": list(&removed) }),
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
