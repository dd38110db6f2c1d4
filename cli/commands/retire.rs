//! `dhtfs retire`.

use dhtfs_rpc::{CallError, LossCause, Refusal};
use serde_json::json;

use super::write_off::{WriteOff, still_running};
use crate::context::Context;
use crate::failure::Failure;
use crate::session::Session;

/// Declare a node gone for good, so that the ring stops waiting for it
///
/// Its copies are made anew at once, and it no longer counts as a member.
#[derive(clap::Args)]
pub struct Args {
    /// The node's name, or its id or the start of that, as `dhtfs status` shows it
    node: String,
    /// Go on although the node may have the last copy of something
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let node = match args.node.trim().parse() {
        Ok(node) => node,
        Err(_) => session.ring().find_node(&args.node)?,
    };
    let status = session.status()?;
    let mut may_lose = false;
    if let Some(node) = status.node(node) {
        if let Some(failure) = still_running(node) {
            return Err(failure);
        }
        // The ring refuses to retire a node that is up. But if the node died before the request
        // arrived, it would be retired without the guard on last copies, so refuse here.
        if node.report.is_ok() {
            let refusal = CallError::Refused(Refusal::StillUp(node.member.id));
            return Err(Failure::of_call("retire a node", refusal));
        }
        let write_off = WriteOff {
            node,
            cause: LossCause::Retired,
            is_forced: args.force,
        };
        may_lose = write_off.clear(&status, &session, context)?;
    }
    let retired = session.ring().retire(node);
    retired.map_err(|error| Failure::of_call("retire a node", error))?;
    let document = json!({ "retired": node.to_string(), "possible_loss": may_lose });
    context.output.result(&document, format!("retired {node}"))
}
