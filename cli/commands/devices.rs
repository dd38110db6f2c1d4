//! `dhtfs devices`.

use std::ffi::{OsStr, OsString};

use dhtfs_client::{Device, DeviceId, Version};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::confirm::confirm_removal;
use crate::output::describe::{counted, local_time, shown, version_json, with_text};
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
    /// Its versions stay. A locked device is shut out: what it signs from now on is void. Any other
    /// machine still has the secret.
    Retire {
        /// The device's id, or the start of it
        device: String,
        /// Also remove every version, of any name, that a locked device made after this one
        #[arg(long, value_name = "NAME@VERSION")]
        last_good: Option<OsString>,
        /// Do not ask, even on a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    if let Some(Action::Retire {
        device,
        last_good,
        yes,
    }) = args.action
    {
        return retire(&device, last_good.as_deref(), yes, context);
    }
    let session = Session::open_for_files(context)?;
    let devices = session.devices()?;
    let mut listing = Listing::new(context.output, "devices");
    let listed = devices
        .iter()
        .try_for_each(|device| listing.add(device_json(device), device_line(device)));
    Ok(listing.end(listed)?)
}

fn retire(
    prefix: &str,
    last_good: Option<&OsStr>,
    yes: bool,
    context: &Context,
) -> Result<(), Failure> {
    let session: Session = Session::open_to_delete(context)?;
    let device: Device = session.find_device(prefix)?;
    let mut good: Option<Version> = None;
    if let Some(last_good) = last_good {
        session.ensure_current()?;
        if !device.is_locked {
            return Err(Failure::usage(
                "--last-good is for locked devices; remove this one's versions with `dhtfs rm`",
            ));
        }
        let [version]: [Version; 1] = (session.select(&[last_good])?.try_into())
            .map_err(|_| Failure::usage("--last-good takes one version, as in docs@7"))?;
        let junk: Vec<Version> = session.signed_after(device.id, &version)?;
        if !yes {
            confirm_removal(&junk)?;
        }
        good = Some(version);
    }
    let id: DeviceId = session.retire_device(&device.id.to_string())?;
    let junk: Option<Vec<Version>> = good.map(|it| session.disown_after(id, &it)).transpose()?;
    let junk: Vec<Version> = junk.unwrap_or_default();
    let output = context.output;
    if device.is_locked {
        let Device {
            pending,
            is_shut_out,
            ..
        } = session.find_device(&id.to_string())?;
        if !is_shut_out {
            output.warn("it can still add versions, since a holder of the catalog is away; when all are up, or that one is retired, run this again");
        }
        if pending > 0 {
            output.note(format!(
                "it has {} that stay pending; `dhtfs forget --accept` counts them, and `dhtfs rm` or --last-good removes junk",
                counted(pending, "version")
            ));
        }
        output.note("whoever has that machine can still read your files and fill the ring, until you `dhtfs revoke` its member");
    }
    if last_good.is_some() {
        output.note(format!(
            "removed {}; `dhtfs prune` frees the space",
            counted(junk.len() as u64, "version")
        ));
    }
    let removed: Value = junk.iter().map(version_json).collect();
    output.result(
        &json!({ "retired": id.to_string(), "removed": removed }),
        format!("retired {id}"),
    )
}

fn device_json(device: &Device) -> Value {
    let object = json!({
        "id": device.id.to_string(),
        "this": device.is_this,
        "retired": device.is_retired,
        "locked": device.is_locked,
        "shut_out": device.is_shut_out,
        "versions": device.versions,
        "pending": device.pending,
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
        (device.pending > 0).then(|| format!("{} pending", device.pending)),
        (device.unfinished > 0).then(|| counted(device.unfinished, "unfinished upload")),
        device.is_this.then(|| "this home".into()),
        device.is_locked.then(|| "locked".into()),
        device.is_retired.then(|| "retired".into()),
    ];
    let facts: Vec<String> = facts.into_iter().flatten().collect();
    format!(
        "{:.8}  {time:19}  {host:<12}  {}",
        device.id,
        facts.join(", ")
    )
}
