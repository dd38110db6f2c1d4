//! A node on loopback under requests that break the protocol's rules, beside honest ones.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Authority, Credentials, Role, SecretKey};
use dhtfs_chord::{Address, Member, MemberState, NodeId};
use dhtfs_rpc::limits::{
    MAX_BATCH_BYTES, MAX_CONNECTIONS_PER_MEMBER, MAX_HEADER_BYTES, MAX_STREAMS,
};
use dhtfs_rpc::{
    Dialer, Listener, Network, Refusal, Reply, Request, Response, Service, codec, node_id,
};
use dhtfs_storage::{BlockId, Keyspace};
use futures::future::{BoxFuture, join_all};
use quinn::{Connection, RecvStream, SendStream, VarInt};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::revocation::record_of;
use crate::ring::healing::{assert_serves, store};
use crate::support::cluster::*;

/// Far more than a refusal takes on a busy machine, and less than the time for an idle connection.
const HANG: Duration = Duration::from_secs(50);
const MAX_MEMORY_KIB: u64 = 256 << 10;
const READ: u8 = 1;
const WRITE: u8 = 2;
const PLACE: u8 = 3;
const PROCEED: u8 = 0xfe;
const BUSY: VarInt = VarInt::from_u32(1);
static ZEROS: [u8; 2 << 20] = [0; 2 << 20];

/// One identity's way to the node.
struct Peer(Dialer, NodeId, SocketAddr);

impl Peer {
    async fn connect(&self) -> Connection {
        // A handshake can lose its place to a newer one, or its packets to the flood.
        loop {
            if let Ok(connection) = self.0.connect(self.1, self.2).await {
                return connection;
            }
        }
    }
}

#[test]
fn bad_requests_are_refused_in_bounded_memory_while_a_download_completes() {
    let cluster = Cluster::start(1);
    let (node, honest) = (&cluster.nodes[0], cluster.client());
    let bytes = store(&honest, "data", 10 << 20);
    let listed = node.home.ok(&["blocks"]);
    let ids: Vec<BlockId> = listed
        .lines()
        .map(|line| line[..64].parse().unwrap())
        .collect();
    let members = [(); 4].map(|()| credentials(&cluster.client()));
    let (id, address) = (record_of(node).id, node.address());

    let runtime = Runtime::new().unwrap();
    let _context = runtime.enter();
    let stranger = Peer(Dialer::anonymous(members[0].ring()).unwrap(), id, address);
    let [garbler, idler, hoarder, crowder] =
        members.map(|it| Peer(Dialer::new(&it).unwrap(), id, address));
    let abuse = runtime.spawn(timeout(HANG, async move {
        tokio::join!(
            garble(&garbler),
            dawdle(&idler),
            never_read(&hoarder, ids),
            intrude(&stranger),
            crowd(&crowder),
        );
    }));
    while !abuse.is_finished() {
        assert_serves(&honest, "data", &bytes);
    }
    runtime.block_on(abuse).unwrap().unwrap();
    let peak = node.peak_memory_kib();
    println!("the node's peak memory: {peak:?} KiB");
    assert!(peak.is_none_or(|peak| peak < MAX_MEMORY_KIB));
    let log = node.log();
    assert!(log.contains("founded") && log.lines().count() == 1, "{log}");
}

#[test]
fn thirty_two_clients_of_one_home_work_at_once() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let name = |seed: u64| format!("file-{seed}");
    let upload = |seed| {
        home.noise(name(seed), seed, 1 << 20);
        home.spawn(&["upload", &name(seed)])
    };
    for running in (0..32).map(upload).collect::<Vec<_>>() {
        running.finish().success();
    }
    let reads: Vec<_> = (0..32)
        .map(|seed| home.spawn(&["cat", &name(seed)]))
        .collect();
    for (seed, running) in (0..).zip(reads) {
        assert!(running.finish().success().stdout == noise(seed, 1 << 20));
    }
}

/// Answers nothing until it is closed.
struct Gate(Semaphore);

impl Service for Gate {
    fn handle(
        self: Arc<Self>,
        _: Option<dhtfs_certs::Peer>,
        _: Request,
        _: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        Box::pin(async move {
            let _ = self.0.acquire().await;
            Ok(Response::Done.into())
        })
    }
}

#[tokio::test]
async fn requests_that_a_busy_node_turns_away_are_repeated_and_other_members_get_in() {
    let authority = Authority::new(SecretKey::generate().unwrap());
    let [node, eager, other] =
        [(); 3].map(|()| Credentials::issue(&authority, Role::Node, 3).unwrap());
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &node).unwrap();
    let (id, address) = (node_id(node.id()), listener.address().unwrap());
    let gate = Arc::new(Gate(Semaphore::new(0)));
    tokio::spawn(listener.serve(gate.clone()));
    let target = Arc::new(Member {
        id,
        version: 1,
        addresses: vec![Address::Ip(address)],
        zone: None,
        capacity: None,
        unit: None,
        slots: vec![0],
        standing: MemberState::Active,
        proof: Vec::new(),
    });

    // Twice as many as may wait.
    let mut calls = Vec::new();
    for dialer in (0..8).map(|_| Dialer::new(&eager).unwrap()) {
        for _ in 0..MAX_STREAMS {
            let (keyspace, claim, ids) = (Keyspace::Blocks, None, vec![BlockId::MIN; 750]);
            let call = dialer.call(
                Arc::clone(&target),
                Request::Put {
                    shelf: keyspace,
                    claim,
                    ids,
                },
                Vec::new(),
            );
            calls.push(tokio::spawn(call));
        }
    }
    let is_turned_away = async |connection: &Connection| {
        let (_, mut reply) = open(connection, &prefix(PLACE, 30_000, 0, 0)).await;
        reply.read_to_end(100).await == Err(quinn::ReadError::Reset(BUSY).into())
    };
    let [eager, other] = [eager, other].map(|it| Peer(Dialer::new(&it).unwrap(), id, address));
    let connection = eager.connect().await;
    let filled = async { while !is_turned_away(&connection).await {} };
    timeout(HANG, filled).await.unwrap();
    assert!(!is_turned_away(&other.connect().await).await);
    gate.0.close();
    for call in calls {
        call.await.unwrap().unwrap();
    }
}

/// Oversized, truncated and malformed requests, each on many streams at once.
async fn garble(peer: &Peer) {
    let members = codec::encode(&Request::Members);
    let misplaced = Request::Have {
        shelf: Keyspace::Blocks,
        ids: Vec::new(),
        verify: false,
    };
    let cases = [
        (prefix(PLACE, MAX_HEADER_BYTES + 1, 0, 0), Refusal::TooLarge),
        (prefix(PLACE, 1, 1, MAX_BATCH_BYTES + 1), Refusal::TooLarge),
        (prefix(9, 1, 0, 0), Refusal::Malformed),
        (vec![0, 1], Refusal::Malformed),
        (prefix(0, 100, 0, 0), Refusal::Malformed),
        (frame(0, &[0xff; 30]), Refusal::Malformed),
        (frame(0, &codec::encode(&misplaced)), Refusal::Malformed),
        ([frame(0, &members), vec![0]].concat(), Refusal::Malformed),
    ];
    let connection = peer.connect().await;
    for (bytes, refusal) in &cases {
        let each = (0..MAX_STREAMS).map(|_| refusal_of(&connection, bytes));
        assert!(
            join_all(each).await.iter().all(|it| it == refusal),
            "{bytes:?}"
        );
    }

    // A header within the limit, whose million addresses unfold to many times its length.
    let count = (MAX_HEADER_BYTES as u32 - 100) / 2;
    let mut swollen = codec::encode(&(16u32, peer.1, 1u64, count));
    swollen.resize(swollen.len() + 2 * count as usize + 6, 0);
    let unfold = async |lane| {
        let (mut send, mut reply) = open(&connection, &prefix(lane, swollen.len(), 0, 0)).await;
        assert_eq!(first_byte(&mut reply).await, Some(PROCEED));
        send.write_all(&swollen).await.unwrap();
        drop(send);
        assert_eq!(refusal_in(reply).await, Refusal::TooLarge);
    };
    join_all([0, READ, WRITE, PLACE].map(unfold)).await;

    let (send, mut reply) = open(&connection, &prefix(PLACE, 1, 1, 1 << 20)).await;
    assert_eq!(first_byte(&mut reply).await, Some(PROCEED));
    drop(send);
    assert_closed(&connection, "cut short").await;
}

/// Takes all the memory that a member may have, sends more without leave, and then goes quiet.
async fn dawdle(peer: &Peer) {
    let (holder, mut held) = (peer.connect().await, Vec::new());
    for lane in [WRITE, PLACE].repeat(3) {
        let mut request = prefix(lane, 0, 1, 4 << 20);
        let (mut send, mut reply) = open(&holder, &request).await;
        assert_eq!(first_byte(&mut reply).await, Some(PROCEED));
        request = (4u32 << 20).to_le_bytes().into();
        send.write_all(&request).await.unwrap();
        send.write_chunk(Bytes::from_static(&ZEROS)).await.unwrap();
        held.push((send, reply));
    }
    let push = async |_| {
        let connection = peer.connect().await;
        let without_leave = async |_| {
            let (mut send, mut reply) = connection.open_bi().await.ok()?;
            let start = prefix(PLACE, 0, 2, MAX_BATCH_BYTES);
            let mut chunks = [start.into(), Bytes::from_static(&ZEROS)];
            let _ = send.write_all_chunks(&mut chunks).await;
            reply.read_to_end(100).await.ok()
        };
        let malformed = codec::encode(&Response::Refused(Refusal::Malformed));
        for reply in join_all((0..4).map(without_leave))
            .await
            .into_iter()
            .flatten()
        {
            assert!(reply.ends_with(&malformed));
        }
        let (connection, mut streams) = (peer.connect().await, Vec::new());
        for _ in 0..MAX_STREAMS {
            streams.push(open(&connection, &[PLACE]).await);
        }
        // They are more than may wait, so some are turned away at once.
        for (_, reply) in &mut streams {
            if reply.received_reset().await != Ok(Some(BUSY)) {
                assert_closed(&connection, "too slow").await;
            }
        }
    };
    join_all((0..24).map(push)).await;
    assert_closed(&holder, "too slow").await;
}

/// Asks for far more than fits in memory, and takes none of it.
async fn never_read(peer: &Peer, ids: Vec<BlockId>) {
    let get = Request::Get {
        shelf: Keyspace::Blocks,
        ids,
        max_bytes: u32::MAX,
    };
    let (request, mut streams) = (frame(READ, &codec::encode(&get)), Vec::new());
    let connections = join_all((0..8).map(|_| peer.connect())).await;
    for connection in &connections {
        for _ in 0..16 {
            streams.push(open(connection, &request).await);
            streams.last_mut().unwrap().0.finish().unwrap();
        }
    }
    let closings = connections
        .iter()
        .map(|it| Box::pin(assert_closed(it, "too slow")));
    futures::future::select_all(closings).await;
}

/// Junk in datagrams, and in connections that have shown no certificate.
async fn intrude(peer: &Peer) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for seed in 0..2000 {
        let mut junk = noise(seed, [1, 40, 1200, 1400][seed as usize % 4]);
        if seed % 8 == 2 {
            // The start of a first packet of QUIC version 1.
            junk[..6].copy_from_slice(&[0xc0, 0, 0, 0, 1, 8]);
        }
        socket.send_to(&junk, peer.2).unwrap();
        tokio::task::yield_now().await;
    }
    let knock = async |seed| {
        let connection = peer.connect().await;
        let cases = [
            (
                frame(0, &codec::encode(&Request::Members)),
                Refusal::NotAllowed,
            ),
            (prefix(PLACE, 1, 1, 1 << 20), Refusal::TooLarge),
            ([vec![0x80], noise(seed, 500)].concat(), Refusal::Malformed),
        ];
        for (bytes, refusal) in cases {
            assert_eq!(refusal_of(&connection, &bytes).await, refusal);
        }
    };
    join_all((0..16).map(knock)).await;
}

/// One connection more than a member may have.
async fn crowd(peer: &Peer) {
    let (first, mut others) = (peer.connect().await, Vec::new());
    assert_eq!(refusal_of(&first, &[9]).await, Refusal::Malformed);
    for _ in 0..MAX_CONNECTIONS_PER_MEMBER / 16 {
        others.extend(join_all((0..16).map(|_| peer.connect())).await);
    }
    assert_closed(&first, "too many connections").await;
}

fn prefix(lane: u8, header: usize, count: usize, bodies: usize) -> Vec<u8> {
    let lengths = [header, count, bodies].map(|length| (length as u32).to_le_bytes());
    [&[lane], lengths.as_flattened()].concat()
}

fn frame(lane: u8, header: &[u8]) -> Vec<u8> {
    [&prefix(lane, header.len(), 0, 0), header].concat()
}

async fn open(connection: &Connection, bytes: &[u8]) -> (SendStream, RecvStream) {
    let (mut send, reply) = connection.open_bi().await.unwrap();
    send.write_all(bytes).await.unwrap();
    (send, reply)
}

async fn first_byte(reply: &mut RecvStream) -> Option<u8> {
    Some(reply.read_chunk(1, true).await.ok()??.bytes[0])
}

async fn refusal_of(connection: &Connection, bytes: &[u8]) -> Refusal {
    let (_, reply) = open(connection, bytes).await;
    refusal_in(reply).await
}

async fn refusal_in(mut reply: RecvStream) -> Refusal {
    match codec::decode(&reply.read_to_end(100).await.unwrap()[13..]) {
        Ok(Response::Refused(refusal)) => refusal,
        other => panic!("{other:?}"),
    }
}

async fn assert_closed(connection: &Connection, reason: &str) {
    let closed = connection.closed().await.to_string();
    assert!(closed.contains(reason), "{closed}");
}
