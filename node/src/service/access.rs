//! Which members may send which requests.

use dhtfs_chord::NodeId;
use dhtfs_rpc::Request;

/// Whether a member may send `request` to the node `own`. `node` is the sender's id on the ring, or
/// `None` for a client.
pub(super) fn allows(own: NodeId, node: Option<NodeId>, request: &Request) -> bool {
    match request {
        Request::Enrol { .. }
        | Request::Revocations(_)
        | Request::DialBack(_)
        | Request::Path(_)
        | Request::Knock { .. }
        | Request::Addresses => false,
        Request::Members
        | Request::Report
        | Request::Health
        | Request::Settings(_)
        | Request::Keep { .. }
        | Request::PutRest { .. }
        | Request::SpeedTest
        | Request::Claimed { .. }
        | Request::GetRange { .. }
        | Request::Claim { .. }
        | Request::Put { .. }
        | Request::Get { .. }
        | Request::Have { .. }
        | Request::Rows { .. }
        | Request::Fingerprints { .. }
        | Request::Release(_) => true,
        Request::Ring(request) => node.is_some() || request.is_lookup(),
        Request::Hold { .. } | Request::Retire(_) | Request::Losses(_) => node.is_some(),
        Request::Offer { from, .. } | Request::OfferTrash { from, .. } => node == Some(from.id),
        Request::Leave | Request::ForceLeave => node == Some(own),
    }
}
