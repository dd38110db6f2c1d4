//! `dhtfs devices`.

use dhtfs_client::Device;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{counted, local_time, shown, with_text};
use crate::output::listing::Listing;
use crate::session::Session;

/// List the homes that upload for this owner, or retire one that is lost
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Give up on a device's unfinished uploads, so that prune can free their blocks
    ///
    /// Its versions stay. This does not lock out whoever has the machine.
    Retire {
        /// The device's id, or the start of it
        device: String,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open_for_files(context)?;
    if let Some(Action::Retire { device }) = args.action {
        let id = session.retire_device(&device)?;
        return context.output.result(
            &json!({ "retired": id.to_string() }),
            format!("retired {id}"),
        );
    }
    let devices = session.devices()?;
    let mut listing = Listing::new(context.output, "devices");
    let listed = devices
        .iter()
        .try_for_each(|device| listing.add(device_json(device), device_line(device)));
    Ok(listing.end(listed)?)
}

fn device_json(device: &Device) -> Value {
    let object = json!({
        "id": device.id.to_string(),
        "this": device.is_this,
        "retired": device.is_retired,
        "versions": device.versions,
        "unfinished": device.unfinished,
        "time": device.latest.as_ref().map(|version| version.time().to_string()),
        "host": null,
    });
    device.latest.iter().fold(object, |object, version| {
        with_text(object, "host", version.host())
    })
}

fn device_line(device: &Device) -> String {
    let latest = device.latest.as_ref();
    let time = latest.map_or("-".into(), |version| local_time(version.time()));
    let host = latest.map_or("-".into(), |version| shown(version.host()));
    let facts = [
        Some(counted(device.versions, "version")),
        (device.unfinished > 0).then(|| counted(device.unfinished, "unfinished upload")),
        device.is_this.then(|| "this home".into()),
        device.is_retired.then(|| "retired".into()),
    ];
    let facts: Vec<String> = facts.into_iter().flatten().collect();
    format!(
        "{:.8}  {time:19}  {host:<12}  {}",
        device.id,
        facts.join(", ")
    )
}
