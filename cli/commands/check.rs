//! `dhtfs check`.

use std::ffi::OsString;

use dhtfs_client::{Checked, Damage};
use dhtfs_home::Timetable;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, label, shown, with_text};
use crate::output::progress::Bar;
use crate::rates::parse_rate;
use crate::session::Session;
use crate::units::parse_share;

/// Prove that versions can be restored, and name the files that cannot
///
/// It reads every manifest and asks the nodes for every block.
#[derive(clap::Args)]
pub struct Args {
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside [default: every version]
    source: Option<OsString>,
    /// Also fetch and verify every block
    #[arg(long)]
    read_data: bool,
    /// Fetch and verify a part of the blocks, such as 5%; another part each time, so that in turn all
    /// are read
    #[arg(long, value_name = "PERCENT", value_parser = parse_share, conflicts_with = "read_data")]
    read_data_subset: Option<f64>,
    /// Fetch at most this much a second, such as 2M, or by time of day: "08:00 500K, 23:00 off"
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit_download: Option<Timetable>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let (session, selection) = match &args.source {
        Some(source) => {
            Session::open_at(context, source).map(|(session, found)| (session, Some(found)))?
        }
        None => (Session::open_for_files(context)?, None),
    };
    session.limit_download(context, args.limit_download.clone());
    let bar: Bar = Bar::new(output, "checking");
    let checked: Checked = match args.read_data_subset {
        Some(share) => session.check_subset(selection, share, &bar)?,
        None => session.check(selection, args.read_data, &bar)?,
    };
    drop(bar);

    let versions = counted(checked.sources, "version");
    let blocks = counted(checked.blocks, "block");
    let document = json!({
        "ok": checked.damaged == 0,
        "versions": checked.sources,
        "damaged_versions": checked.damaged,
        "blocks": checked.blocks,
        "read_blocks": checked.read_blocks,
        "under_replicated": checked.under_replicated,
        "damage": checked.damage.iter().map(damage_json).collect::<Value>(),
    });
    if checked.under_replicated > 0 {
        let few = counted(checked.under_replicated, "block");
        output.warn(format!(
            "there are too few copies of {few}; see `dhtfs status`"
        ));
    }
    if checked.damaged == 0 {
        let read: String = (args.read_data_subset).map_or(String::new(), |_| {
            format!(", {} of them read", checked.read_blocks)
        });
        return output.result(
            &document,
            format!("all can be restored: {versions}, {blocks}{read}"),
        );
    }
    output.result(
        &document,
        checked
            .damage
            .iter()
            .map(damage_line)
            .collect::<Vec<_>>()
            .join("\n"),
    )?;
    let advice = "bring back the nodes that are down, or upload the files again and `dhtfs rm` the versions that stay damaged";
    Err(Failure::new(
        Exit::Unavailable,
        format!(
            "{} of {versions} cannot be restored whole; {advice}",
            checked.damaged
        ),
    ))
}

fn damage_json(
    Damage {
        version,
        path,
        cause,
        ..
    }: &Damage,
) -> Value {
    let object = json!({ "version": version.as_ref().map(label), "cause": cause.to_string() });
    let object = version.iter().fold(object, |object, version| {
        with_text(object, "name", version.name())
    });
    with_text(object, "path", path)
}

fn damage_line(
    Damage {
        version,
        path,
        cause,
        ..
    }: &Damage,
) -> String {
    let top = version
        .as_ref()
        .map_or("LINK".into(), |version| shown(version.title()));
    let slash = if path.as_os_str().is_empty() { "" } else { "/" };
    format!("{top}{slash}{}: {}", shown(path), shown(cause.to_string()))
}
