//! The proof that a node wrote its own record: its public key, then its signature.

use dhtfs_certs::{MemberId, PublicKey, SecretKey, Signature};
use dhtfs_chord::{Member, NodeId};

const CONTEXT: &str = "dhtfs-member-v1";

/// `member` with the proof that the holder of `key` wrote it.
pub fn sign_member(mut member: Member, key: &SecretKey) -> Member {
    let signature = key.sign(CONTEXT, &member.signed_bytes());
    member.proof = [&key.public().0[..], &signature.0].concat();
    member
}

/// Whether `member` is signed by the key whose hash is its id.
pub fn verify_member(member: &Member) -> bool {
    let Some((key, signature)) = member.proof.split_first_chunk() else {
        return false;
    };
    let key = PublicKey(*key);
    node_id(key.id()) == member.id
        && signature
            .try_into()
            .is_ok_and(|bytes| key.verify(CONTEXT, &member.signed_bytes(), &Signature(bytes)))
}

/// The id that a member's node has on the ring.
pub fn node_id(member: MemberId) -> NodeId {
    NodeId::from_bytes(member.0)
}

/// The id that a node has in its certificate.
pub fn member_id(node: NodeId) -> MemberId {
    MemberId(*node.as_bytes())
}
