//! `dhtfs leave`.

use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_client::internal::{Departed, has_finished_leaving, leave};
use dhtfs_home::Home;
use dhtfs_rpc::{RingSettings, is_closed, load_state, node_id};
use indicatif::ProgressBar;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::counted;

/// Have this home's running node hand over its blocks and exit
///
/// The home stays a member and can still store and fetch. `dhtfs node` brings its node back.
#[derive(clap::Args)]
pub struct Args {
    /// Leave even if the other nodes cannot take everything, and give up what is only here
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let home = &context.home;
    let output = context.output;
    let credentials = home.credentials()?;
    if !credentials.role().is_node() {
        return Err(Failure::other(
            "this home is a client, so it has no node that could leave",
        ));
    }
    let mut document = json!({ "left": credentials.id().to_string() });
    let mut text = "the node has handed over its blocks and left the ring";
    if !has_finished_leaving(home)? {
        let bar = if output.shows_progress() {
            ProgressBar::no_length()
        } else {
            ProgressBar::hidden()
        };
        let report = |remaining: u64| {
            let total: u64 = bar.length().unwrap_or(0).max(remaining);
            bar.set_length(total);
            bar.set_position(total - remaining);
        };
        let left = context.runtime.block_on(leave(home, args.force, &report));
        bar.finish_and_clear();
        let Departed {
            remaining_nodes,
            may_have_lost,
        } = left?;
        let settings: Option<RingSettings> =
            load_state(&home.paths().ring_settings()).unwrap_or_default();
        let wanted: usize = settings.map_or(credentials.copies(), |it| it.copies).into();
        if remaining_nodes < wanted {
            output.warn(format!(
                "the ring is left with {}, so it now keeps {remaining_nodes} of {wanted} copies; add a node \
                 with `dhtfs invite`",
                counted(remaining_nodes as u64, "node")
            ));
        }
        if strands_others(home, node_id(credentials.id())) {
            output.warn("no node that remains can be dialled from outside, so those in different houses will lose each other; make one reachable, as with `dhtfs node --map-port` or by running this one with --relay-only, and give the others its address with `dhtfs join --peer ADDR`");
        }
        if may_have_lost && !args.force {
            output.warn(
                "some of this node's blocks were damaged, and no other node has them; \
                 the ring remembers a possible loss, see `dhtfs status`",
            );
        } else if may_have_lost {
            output.warn(
                "what no other node took is now out of reach; it is still in this home's store, \
                 and `dhtfs node` brings it back",
            );
        }
        if args.force {
            text = "the node has handed over what it could and left the ring";
        }
        document["copies"] = remaining_nodes.min(wanted).into();
        document["possible_loss"] = may_have_lost.into();
    }
    output.result(&document, text)
}

/// Whether the nodes other than `own` need a relay, and none of them can be one.
fn strands_others(home: &Home, own: NodeId) -> bool {
    let mut others: Vec<Member> = home.peers().unwrap_or_default();
    others.retain(|it| it.id != own && it.standing != MemberState::Left);

    others.len() > 1 && others.iter().all(is_closed)
}
