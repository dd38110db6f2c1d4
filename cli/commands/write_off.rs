//! The guard that `retire` and `revoke` share: no last copy is given up without `--force`.

use dhtfs_chord::NodeId;
use dhtfs_client::{ErrorKind, NodeStatus, Status};
use dhtfs_rpc::LossCause;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::verdict::{fault, remedy};
use crate::session::Session;

/// A node that is about to be given up.
pub struct WriteOff<'a> {
    pub node: &'a NodeStatus,
    pub cause: LossCause,
    pub is_forced: bool,
}

impl WriteOff<'_> {
    /// Fails if the node has, or may have, the last copy of something, unless that is forced.
    /// The ring is then told first, so that no crash leaves the node gone and the loss unknown.
    /// Says whether data may be lost.
    pub fn clear(
        &self,
        status: &Status,
        session: &Session,
        context: &Context,
    ) -> Result<bool, Failure> {
        let id = self.node.member.id;
        let Some(stake) = stake(status, id) else {
            return Ok(false);
        };
        if !self.is_forced {
            let first = self.first_step();
            let message = format!("node {id:.8} {stake}; {first}, or give that up with --force");
            return Err(Failure::new(Exit::TooFewCopies, message));
        }
        let loss = status.new_loss(&self.node.member, self.cause);
        let mut others = session.ring().members();
        others.retain(|member| member.id != id);
        match session.ring().record_losses(others, &[loss]) {
            Ok(()) => context.output.warn(format!(
                "node {id:.8} {stake}; `dhtfs status` says At risk until `dhtfs accept-loss`"
            )),
            Err(error) if error.kind() == ErrorKind::NotAllowed => return Err(error.into()),
            Err(error) => context.output.warn(format!(
                "node {id:.8} {stake}, and the ring will not remember that: {error}"
            )),
        }
        Ok(true)
    }

    fn first_step(&self) -> &'static str {
        if self.node.is_readable() {
            "run `dhtfs leave` on its home first"
        } else if self.node.health.twin.is_some() {
            "stop the copy of its home and run `dhtfs leave` on the other first"
        } else if self.node.report.is_ok() {
            "mend its disk and run `dhtfs leave` on its home first"
        } else {
            "first bring it back and run `dhtfs leave` on its home, or bring back the other nodes that are down"
        }
    }
}

fn stake(status: &Status, node: NodeId) -> Option<String> {
    match status.last_copies_on(node) {
        0 => (status.may_depend_on(node)).then(|| "may have the last copy of some data".to_owned()),
        1 => Some("has the last copy of 1 block or record".to_owned()),
        count => Some(format!("has the last copy of {count} blocks or records")),
    }
}

/// The failure for retiring a node that runs with a fault: it would come straight back.
pub fn still_running(node: &NodeStatus) -> Option<Failure> {
    let id = node.member.id;
    let fault = fault(node)?;
    let message = format!("node {id:.8} is running, though {fault}. {}", remedy(node));
    Some(Failure::other(message))
}
