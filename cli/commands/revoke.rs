//! `dhtfs revoke`.

use dhtfs_certs::{MemberId, Revocation};
use dhtfs_chord::NodeId;
use dhtfs_client::internal::{MIN_PREFIX_DIGITS, NoMatch, find_by_prefix};
use dhtfs_rpc::{LossCause, member_id, node_id};
use serde_json::json;

use super::members::known_members;
use super::write_off::WriteOff;
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::session::Session;

/// Shut a member out of the ring, for good
///
/// Run it where the ring's authority key is. It also shuts out the recovery kits made from that
/// member's home. The member's files stay in the ring, and its node's copies are made anew.
#[derive(clap::Args)]
pub struct Args {
    /// The member's id, or the start of it, as `dhtfs members` shows it, or its node's name
    id: String,
    /// Go on although its node has, or may have, the last copy of something
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let authority = context.authority("revoke")?;
    let session = Session::open(context)?;
    let member = find(args.id.trim(), &session, context)?;
    if member == session.credentials().id() {
        return Err(Failure::usage(
            "that is this home's own id; revoke it from another home with the recovery kit",
        ));
    }
    let mut nodes = session.ring().members();
    let has_node = nodes.iter().any(|node| member_id(node.id) == member);
    nodes.retain(|node| member_id(node.id) != member);
    let mut may_lose = false;
    if has_node && !nodes.is_empty() {
        let status = session.status()?;
        if let Some(node) = status.node(node_id(member)) {
            let write_off = WriteOff {
                node,
                cause: LossCause::Revoked,
                is_forced: args.force,
            };
            may_lose = write_off.clear(&status, &session, context)?;
        }
    }
    let answers = session
        .ring()
        .revoke(nodes, Revocation::new(&authority, member));
    let told = answers.iter().filter(|answer| answer.is_ok()).count();
    let away = answers.len() - told;
    if told == 0 {
        let cause = answers.into_iter().find_map(Result::err);
        let last = || Failure::usage("that is the ring's last node; start another first");
        return Err(cause.map_or_else(last, |cause| Failure::of_call("revoke a member", cause)));
    }
    if away > 0 {
        (context.output).note(format!(
            "nodes that will hear of it when they are back: {away}"
        ));
    }
    let document =
        json!({ "revoked": member.to_string(), "nodes_told": told, "possible_loss": may_lose });
    context
        .output
        .result(&document, format!("revoked {member}"))
}

/// A whole id need not be known here: its ticket may have come from another home.
fn find(text: &str, session: &Session, context: &Context) -> Result<MemberId, Failure> {
    if let Ok(id) = text.parse::<NodeId>() {
        return Ok(member_id(id));
    }
    if let Some(node) = session.ring().find_by_name(text)? {
        return Ok(member_id(node));
    }
    if text.len() < MIN_PREFIX_DIGITS || !text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(Failure::usage(format!(
            "{text:?} is not an id, or at least four of its digits, or a node's name"
        )));
    }
    match find_by_prefix(known_members(session, context)?, text) {
        Ok(member) => Ok(member),
        Err(NoMatch::Unknown) => {
            let none = format!("no member's id starts with {text:?}; `dhtfs members` lists them");
            Err(Failure::new(Exit::NotFound, none))
        }
        Err(NoMatch::Ambiguous) => Err(Failure::usage(format!(
            "several ids start with {text:?}; give more of it"
        ))),
    }
}
