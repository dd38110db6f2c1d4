//! Why a request got no answer, or a refusal for one.

use std::io;
use std::net::SocketAddr;

use dhtfs_certs::{CertificateError, Rejection};
use dhtfs_chord::NodeId;
use dhtfs_storage::BlockId;
use serde::{Deserialize, Serialize};

use crate::wire::protocol::Protocol;

/// A call that did not get the answer it asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The node sent nothing, though it was probed.
    #[error("it does not answer")]
    Silent,
    /// The node answers probes but did not finish in time.
    #[error("it took too long")]
    Deadline,
    /// The connection could not be made or broke.
    #[error("the connection failed: {0}")]
    Connection(String),
    /// Whatever listens at the address is not the node that was meant.
    #[error("what answers there is not that node of this ring")]
    Impostor,
    /// The two sides have no version of the protocol in common.
    #[error(
        "it does not speak protocol {} or {}; upgrade the older side",
        Protocol::V1.name(),
        Protocol::V2.name()
    )]
    Version,
    /// The node is up, but its release does not know the request, which was therefore not sent.
    #[error("it runs an older dhtfs, which cannot do that; upgrade it")]
    OldNode,
    /// The reply breaks the protocol.
    #[error("its reply is malformed")]
    Malformed,
    /// The node would not carry out the request.
    #[error("it refuses: {0}")]
    Refused(Refusal),
}

/// A node's reason for not carrying out a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The request breaks the protocol, or is of a kind that the node does not know.
    #[error("the request is malformed or needs a newer node")]
    Malformed,
    /// The request passes a limit.
    #[error("the request is too large")]
    TooLarge,
    /// The sender is revoked, or its certificate, or its having none, does not allow this.
    #[error("this home's certificate is revoked or does not allow that")]
    NotAllowed,
    /// The ticket does not admit its holder.
    #[error("{0}")]
    Ticket(Rejection),
    /// A body does not match its id.
    #[error("the bytes sent as block {0} do not match that id")]
    Mismatch(BlockId),
    /// A record or a release is not signed by its owner.
    #[error("the signature on {0} is not its owner's")]
    Forged(BlockId),
    /// The node cannot find the holders just now.
    #[error("it cannot find its way around the ring")]
    Lost,
    /// The node's disk failed it. The text is the node's, so it is shown escaped.
    #[error("its disk failed: {0:?}")]
    Disk(String),
    /// The node to retire is not a member.
    #[error("node {0} is not a member")]
    NoSuchNode(NodeId),
    /// The node to retire is running.
    #[error("node {0} is running; use `dhtfs leave` on its home")]
    StillUp(NodeId),
    /// The node cannot leave, because too few others are up or have room.
    #[error(
        "too few other nodes are up and have room for its blocks; start or add some, or `dhtfs retire` those that are gone; `dhtfs leave --force` goes even if data goes with it"
    )]
    NoHeirs,
}

/// A QUIC endpoint could not be set up.
#[derive(Debug, thiserror::Error)]
pub enum EndpointError {
    /// The socket could not be bound.
    #[error("cannot listen on UDP {address}: {cause}")]
    Bind {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// The credentials do not work.
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    /// The TLS provider lacks the cipher that QUIC starts with.
    #[error("cannot set up QUIC: {0}")]
    Cipher(#[from] quinn::crypto::rustls::NoInitialCipherSuite),
}
