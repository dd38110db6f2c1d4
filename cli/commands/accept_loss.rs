//! `dhtfs accept-loss`.

use dhtfs_rpc::Loss;
use serde_json::json;

use super::status::loss_document;
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::verdict::describe_loss;
use crate::session::Session;

/// Accept the possible losses that `dhtfs status` shows, so that it can say Safe again
///
/// It deletes nothing. Run it on a node's home, once every owner has used `dhtfs check` to learn
/// what is missing.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    if !session.credentials().role().is_node() {
        let why = "this home is a client; accept a loss on the home of one of the ring's nodes";
        return Err(Failure::new(Exit::NotAllowed, why));
    }
    let ring = session.ring();
    let close = |loss: &Loss| Loss {
        is_closed: true,
        ..loss.clone()
    };
    let losses: Vec<_> = ring.status()?.open_losses().map(close).collect();
    let mut text = "the ring remembers no possible loss".to_owned();
    if !losses.is_empty() {
        ring.record_losses(ring.members(), &losses)?;
        let line = |loss| format!("accepted: {}", describe_loss(loss));
        text = Vec::from_iter(losses.iter().map(line)).join("\n");
    }
    let accepted = Vec::from_iter(losses.iter().map(loss_document));
    context
        .output
        .result(&json!({ "accepted": accepted }), text)
}
