//! `dhtfs members`.

use std::collections::BTreeSet;

use dhtfs_certs::MemberId;
use dhtfs_rpc::{member_id, name_of};
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::plain;
use crate::session::Session;

/// List the ring's nodes, the members that this home has invited, and who is revoked
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let revoked = session.ring().revoked();
    let nodes = session.ring().members();
    let mut members = known_members(&session, context)?;
    members.extend(revoked.iter().copied());
    let mut documents = Vec::new();
    let mut lines = Vec::new();
    for member in members {
        let state = match member {
            _ if revoked.contains(&member) => "revoked",
            _ if nodes.iter().any(|node| member_id(node.id) == member) => "node",
            _ => "client",
        };
        let mine = member == session.credentials().id();
        let name: Option<String> = nodes
            .iter()
            .find(|node| member_id(node.id) == member)
            .and_then(name_of);
        documents.push(json!({ "id": member.to_string(), "state": state, "name": name }));
        lines.push(format!(
            "{member}  {state}{}{}",
            if mine { " (this home)" } else { "" },
            name.map_or(String::new(), |name| format!("  {}", plain(name)))
        ));
    }
    context
        .output
        .result(&json!({ "members": documents }), lines.join("\n"))
}

/// This home, the ring's nodes, and everyone who has used one of this home's tickets.
pub fn known_members(session: &Session, context: &Context) -> Result<BTreeSet<MemberId>, Failure> {
    let admitted = context.home.keyring().invitations().admitted()?;
    let nodes = session.ring().members().into_iter();
    let mut members: BTreeSet<_> = nodes.map(|node| member_id(node.id)).collect();
    members.extend(admitted.iter().map(|key| key.id()));
    members.insert(session.credentials().id());
    Ok(members)
}
