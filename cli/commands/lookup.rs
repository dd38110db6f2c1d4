//! `dhtfs lookup`.

use dhtfs_chord::{Id, preference};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::plain;
use crate::output::verdict::address;
use crate::session::Session;

/// Look an id up on the ring: its successor, the nodes after that, and the hops it took
#[derive(clap::Args)]
pub struct Args {
    /// A block's id, or any 64 hexadecimal digits
    id: String,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let key: Id = args.id.parse().map_err(Failure::usage)?;
    let session = Session::open(context)?;
    let route = session.ring().lookup(key)?;
    let Some((_, successor)) = route.nodes.first() else {
        let message = format!("the ring names no successor of {key}; see `dhtfs status`");
        return Err(Failure::new(Exit::Unavailable, message));
    };
    let copies = session.copies();
    let holders = preference(&route.nodes, copies).into_iter().take(copies);
    let holders: Vec<_> = holders.map(|member| member.id).collect();

    let mut text = format!("successor: {}\nhops: {}\nroute:", successor.id, route.hops);
    let mut steps = Vec::new();
    for (position, member) in &route.nodes {
        let role = if holders.contains(&member.id) {
            "holder"
        } else {
            "spare"
        };
        let id = member.id;
        let address = address(member);
        let shown = address.as_ref().map_or("-".to_owned(), plain);
        text += &format!("\n  {role:6}  node {id:.8} at position {position:.8}  {shown}");
        steps.push(json!({ "id": id, "position": position, "address": address }));
    }
    let document = json!({
        "successor": successor.id,
        "hops": route.hops,
        "holders": holders,
        "route": steps,
    });
    context.output.result(&document, text)
}
