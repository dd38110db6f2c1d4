//! Answering the requests about paths, which concern connections and not the node behind them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use dhtfs_certs::{MemberId, Peer, random};
use dhtfs_chord::{Member, NodeId};
use parking_lot::Mutex;
use quinn::Connection;
use tokio::time::sleep;

use super::circuits::{Circuit, User};
use crate::client::exchange::send_probe;
use crate::limits::{CIRCUIT_IDLE, KEEPALIVE, MAX_CIRCUITS, MAX_CIRCUITS_PER_MEMBER};
use crate::server::connection_limiter::{ConnectionLimiter, Permit};
use crate::udp::packet::{CircuitId, direct_address};
use crate::udp::socket::Socket;
use crate::{Dialer, PathKind, PathRequest, PathResponse, Refusal, RelayPass, Request, node_id};

pub(crate) struct Switchboard {
    own: MemberId,
    /// The node's, on the port that it listens on.
    dialer: Dialer,
    /// The nodes that this one relays to.
    attached: Mutex<HashMap<NodeId, Attachment>>,
    limiter: ConnectionLimiter,
}

struct Attachment {
    connection: Connection,
    pass: RelayPass,
}

impl Switchboard {
    pub(crate) fn new(own: MemberId, dialer: Dialer) -> Self {
        Self {
            own,
            dialer,
            attached: Mutex::default(),
            limiter: ConnectionLimiter::new(MAX_CIRCUITS, MAX_CIRCUITS_PER_MEMBER),
        }
    }

    /// Remembers where a node can be called back, if `request` shows that it comes from the node's
    /// own port rather than from a command on its home.
    pub(crate) fn note(&self, connection: &Connection, caller: Option<Peer>, request: &Request) {
        if request.is_from_listening_port()
            && let Some(peer) = caller.filter(|it| it.role.is_node() && it.member != self.own)
            && let Some(address) = direct_address(connection)
        {
            self.dialer.note_sighting(node_id(peer.member), address);
        }
    }

    pub(crate) async fn answer(
        &self,
        connection: &Connection,
        caller: Option<Peer>,
        request: PathRequest,
    ) -> Result<PathResponse, Refusal> {
        let member: Option<MemberId> = caller.map(|peer| peer.member);
        let node: Option<MemberId> = member.filter(|_| caller.is_some_and(|it| it.role.is_node()));
        let seen_at: Option<SocketAddr> = direct_address(connection);
        // No circuit is laid inside another.
        let is_direct: bool = seen_at.is_some();
        match (request, node) {
            (PathRequest::Observe, Some(_)) => Ok(PathResponse::Seen(seen_at)),
            (PathRequest::Attach(pass), Some(node)) if is_direct => {
                let connection: Connection = connection.clone();
                let mut attached = self.attached.lock();
                attached.retain(|_, it| it.connection.close_reason().is_none());
                attached.insert(node_id(node), Attachment { connection, pass });
                Ok(PathResponse::Seen(seen_at))
            }
            (PathRequest::Circuit { to, pass }, _) if is_direct => {
                self.relay_to(to, connection, member, pass)
            }
            (PathRequest::Lend(to), Some(node)) if is_direct && node == self.own => {
                Ok(self.lend(*to, connection).await)
            }
            (PathRequest::Punch { token, candidates }, _) if member.is_some() => {
                let own: Vec<SocketAddr> = self.dialer.answer_punch(token, candidates);
                Ok(PathResponse::Candidates(own))
            }
            _ => Err(Refusal::NotAllowed),
        }
    }

    fn relay_to(
        &self,
        node: NodeId,
        from: &Connection,
        member: Option<MemberId>,
        pass: Option<RelayPass>,
    ) -> Result<PathResponse, Refusal> {
        let attached = self.attached.lock();
        let attachment: Option<&Attachment> = attached.get(&node);
        let user: User = match (member, pass) {
            (Some(_), _) => User::Member,
            (None, Some(pass))
                if attachment.is_none_or(|it| verify_slices_are_equal(&it.pass, &pass).is_ok()) =>
            {
                User::Stranger
            }
            (None, _) => return Err(Refusal::NotAllowed),
        };
        Ok(match attachment {
            Some(it) => self.join([from, &it.connection], member, user, PathKind::Relayed),
            None => PathResponse::Unreachable,
        })
    }

    async fn lend(&self, to: Member, from: &Connection) -> PathResponse {
        match self.dialer.working_path(Arc::new(to)).await {
            Ok((_, PathKind::Relayed)) => PathResponse::OnlyRelayed,
            Ok((connection, path)) => {
                self.join([from, &connection], Some(self.own), User::OwnHome, path)
            }
            Err(_) => PathResponse::Unreachable,
        }
    }

    /// Opens a circuit between the peers of `ends`, the first of which has asked for it.
    fn join(
        &self,
        ends: [&Connection; 2],
        member: Option<MemberId>,
        user: User,
        path: PathKind,
    ) -> PathResponse {
        let circuit: Arc<Circuit> = Arc::new(Circuit {
            ends: ends.map(Connection::clone),
            user,
            carried: AtomicU64::new(0),
        });
        let socket: &Arc<Socket> = self.dialer.socket();
        let id: Option<CircuitId> = random()
            .ok()
            .map(u32::from_le_bytes)
            .and_then(CircuitId::new);
        let is_open: bool = ends.iter().all(|end| end.close_reason().is_none());
        match id.filter(|&id| is_open && socket.circuits.open(id, Arc::clone(&circuit))) {
            Some(id) => {
                let permit: Permit = self.limiter.take(member);
                tokio::spawn(keep_circuit(Arc::clone(socket), id, circuit, permit));
                PathResponse::Circuit {
                    id,
                    path,
                    seen_at: direct_address(ends[0]),
                }
            }
            None => PathResponse::Unreachable,
        }
    }
}

/// Keeps the connections of a circuit alive, and closes it once it is idle or one of them ends.
async fn keep_circuit(socket: Arc<Socket>, id: CircuitId, circuit: Arc<Circuit>, permit: Permit) {
    let until_idle = async {
        let mut idle: Duration = Duration::ZERO;
        while idle < CIRCUIT_IDLE {
            let before: u64 = circuit.carried.load(Relaxed);
            sleep(KEEPALIVE).await;
            circuit.ends.iter().for_each(send_probe);
            idle += KEEPALIVE;
            if circuit.carried.load(Relaxed) != before {
                idle = Duration::ZERO;
                permit.touch();
            }
        }
    };
    tokio::select! {
        () = until_idle => {}
        () = permit.evicted() => {}
        _ = circuit.ends[0].closed() => {}
        _ = circuit.ends[1].closed() => {}
    }
    socket.circuits.close(id);
}
