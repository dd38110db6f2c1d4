//! `dhtfs retire`.

use dhtfs_rpc::Request;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::session::Session;

/// Declare a node gone for good, so that the ring stops waiting for it
///
/// Its copies are made anew at once, and it no longer counts as a member.
#[derive(clap::Args)]
pub struct Args {
    /// The node's id, or the start of it, as `dhtfs status` shows it
    node: String,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let node = match args.node.trim().parse() {
        Ok(node) => node,
        Err(_) => session.ring().find_node(&args.node)?,
    };
    let mut members = session.ring().members();
    members.sort_by_key(|member| member.id == node);
    let retired = session.ask(members, &Request::Retire(node));
    retired.map_err(|error| Failure::of_call("retire a node", error))?;
    let document = json!({ "retired": node.to_string() });
    context.output.result(&document, format!("retired {node}"))
}
