//! What nodes cannot see, and whom and what nodes and clients refuse.

use std::fs;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use dhtfs_certs::{Authority, Credentials, Keyring, Peer, Role, SecretKey};
use dhtfs_chord::{Address, Member};
use dhtfs_rpc::{
    CallError, Dialer, Listener, Network, Refusal, Reply, Request, Response, Service, node_id,
    save_state, sign_member,
};
use dhtfs_storage::{Block, BlockId, Claim, Keyspace};
use futures::future::BoxFuture;
use tokio::runtime::Runtime;

use crate::support::cluster::*;

/// The record of `node`, if `dialer` may ask for it.
async fn member(dialer: &Dialer, node: &Node) -> Result<Arc<Member>, CallError> {
    let reply = dialer.call_any(vec![Address::Ip(node.address())], Request::Report);
    match reply.await?.response {
        Response::Report(report) => Ok(Arc::new(report.member)),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_nodes_files_show_neither_content_nor_names() {
    let cluster = Cluster::start(1);
    let (client, secret) = (cluster.client(), noise(1, 600_000));
    client.write("confidential-tree/confidential-large", &secret);
    client.write("confidential-tree/confidential-tiny", &secret[..32]);
    client.write(
        "confidential-text",
        "confidential words\n".repeat(999).as_bytes(),
    );
    client.ok(&["upload", "confidential-tree", "confidential-text"]);

    let files = files_under(&cluster.nodes[0].home.path());
    let stored: Vec<u8> = files.iter().flat_map(fs::read).flatten().collect();
    let shows = |bytes: &[u8]| stored.windows(bytes.len()).any(|window| window == bytes);
    let located = client.json(&["locate", "confidential-text"]);
    let id: BlockId = located["blocks"][0]["id"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!(shows(id.as_bytes()) && stored.len() > secret.len());
    for bytes in [b"confidential", &secret[..12], &secret[300_000..300_012]] {
        assert!(!shows(bytes));
    }
}

#[tokio::test]
async fn another_rings_certificate_is_refused_and_none_allows_only_a_ticket() {
    let cluster = Cluster::start(1);
    let (node, client) = (&cluster.nodes[0], cluster.client());
    let ring = credentials(&client).ring();
    let ours = Dialer::new(&credentials(&client)).unwrap();
    let target = member(&ours, node).await.unwrap();

    // It trusts this ring's nodes, so it is the node that has to break off.
    let key = SecretKey::generate().unwrap();
    let other = Authority::new(SecretKey::generate().unwrap());
    let admission = other.admit(&Credentials::applicant(&key).unwrap(), Role::Admin, 3);
    let foreign = Dialer::new(&Credentials::new(key, ring, admission.unwrap()).unwrap());

    let (keyspace, ids) = (Keyspace::Blocks, vec![BlockId::MIN]);
    let get = Request::Get {
        shelf: keyspace,
        ids: ids.clone(),
        max_bytes: 1,
    };
    let put = Request::Put {
        shelf: keyspace,
        claim: None,
        ids,
    };
    for dialer in [foreign.unwrap(), Dialer::anonymous(ring).unwrap()] {
        for request in [&Request::Members, &Request::Leave, &get, &put] {
            let reply = dialer.call(Arc::clone(&target), request.clone(), Vec::new());
            let refused = CallError::Refused(Refusal::NotAllowed);
            assert_eq!(reply.await.err(), Some(refused), "{request:?}");
        }
    }
}

#[tokio::test]
async fn a_node_refuses_a_block_that_does_not_match_its_id_and_a_message_over_the_limit() {
    let cluster = Cluster::start(1);
    let (node, client) = (&cluster.nodes[0], cluster.client());
    let dialer = Dialer::new(&credentials(&client)).unwrap();
    let target = member(&dialer, node).await.unwrap();

    let block = Block::new(Bytes::from_static(b"right"));
    let put = Request::Put {
        shelf: Keyspace::Blocks,
        claim: Some(Claim {
            owner: [1; 32],
            device: [2; 32],
            number: 1,
            release: None,
        }),
        ids: vec![block.id()],
    };
    let send = |body| dialer.call(Arc::clone(&target), put.clone(), vec![body]);
    let refused = CallError::Refused(Refusal::Mismatch(block.id()));
    assert_eq!(
        send(Bytes::from_static(b"wrong")).await.err(),
        Some(refused)
    );
    assert_eq!(node.home.ok(&["blocks"]), "");

    // The stream stays open and no body follows, so the answer can rest on the lengths alone.
    let connection = dialer.connect(target.id, node.address()).await.unwrap();
    for lengths in [[u32::MAX, 0, 0], [1, u32::MAX, 0], [1, 1, u32::MAX]] {
        let (mut request, mut reply) = connection.open_bi().await.unwrap();
        let prefix = [&[0], lengths.map(u32::to_le_bytes).as_flattened()].concat();
        request.write_all(&prefix).await.unwrap();
        let too_large = dhtfs_rpc::codec::encode(&Response::Refused(Refusal::TooLarge));
        assert!(reply.read_to_end(1024).await.unwrap().ends_with(&too_large));
    }

    send(block.bytes().clone()).await.unwrap();
    assert_eq!(node.home.ok(&["blocks"]), format!("{} 5", block.id()));
}

/// Poses as a ring of one, passing reads on to a real node and spoiling the long bodies.
struct Spoiler {
    me: Member,
    real: Arc<Member>,
    dialer: Dialer,
    reported: Mutex<Vec<BlockId>>,
}

impl Service for Spoiler {
    fn handle(
        self: Arc<Self>,
        _: Option<Peer>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        Box::pin(async move {
            match &request {
                Request::Members => return Ok(Response::Members(vec![self.me.clone()]).into()),
                Request::Ring(_) => return Err(Refusal::Lost),
                Request::Have {
                    ids, verify: true, ..
                } => self.reported.lock().unwrap().extend(ids),
                _ => {}
            }
            let call = self.dialer.call(Arc::clone(&self.real), request, bodies);
            let mut reply = call.await.unwrap();
            for body in reply.bodies.iter_mut().filter(|body| body.len() > 100_000) {
                let mut bytes = body.to_vec();
                bytes[100_000] ^= 1;
                *body = bytes.into();
            }
            Ok(reply)
        })
    }
}

#[test]
fn the_client_refuses_a_block_that_does_not_match_its_id_and_leaves_no_file() {
    let cluster = Cluster::start(1);
    let (node, client) = (&cluster.nodes[0], cluster.client());
    client.noise("file", 2, 200_000);
    let link = client.ok(&["upload", "file"]);

    let authority = Keyring::new(node.home.path().join("keys")).authority();
    let posing = Credentials::issue(&authority.unwrap().unwrap(), Role::Node, 3).unwrap();
    let runtime = Runtime::new().unwrap();
    let spoiler = runtime.block_on(async {
        let dialer = Dialer::new(&posing).unwrap();
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &posing).unwrap();
        let real = member(&dialer, node).await.unwrap();
        let me = Member {
            id: node_id(posing.id()),
            addresses: vec![Address::Ip(listener.address().unwrap())],
            ..Member::clone(&real)
        };
        let spoiler = Arc::new(Spoiler {
            me: sign_member(me, posing.key()),
            real,
            dialer,
            reported: Mutex::default(),
        });
        tokio::spawn(listener.serve(spoiler.clone()));
        spoiler
    });
    save_state(&client.path().join("peers"), &vec![spoiler.me.clone()]).unwrap();

    let ran = client.run(&["download", &link, "back"]).fails(5, "damaged");
    assert!(ran.stderr.contains(&format!("node {:.8}", spoiler.me.id)));
    assert!(!client.scratch("back").exists());
    assert_eq!(spoiler.reported.lock().unwrap().len(), 1);
    assert_eq!(client.run(&["cat", &link]).fails(5, "damaged").stdout, b"");
}

#[tokio::test]
async fn a_ticket_certifies_no_key_under_another_members_id() {
    let cluster = Cluster::start(1);
    let (node, victim) = (&cluster.nodes[0], credentials(&cluster.nodes[0].home));
    let ticket: dhtfs_certs::Ticket = cluster.invite(&["--client"]).parse().unwrap();
    let dialer = Dialer::anonymous(ticket.ring).unwrap();
    let enrol = |applicant| {
        let secret = ticket.secret;
        dialer.call_any(
            vec![Address::Ip(node.address())],
            Request::Enrol { secret, applicant },
        )
    };
    let honest = Credentials::applicant(&SecretKey::generate().unwrap()).unwrap();
    let mut borrowed = honest;
    borrowed.key = victim.key().public();
    let refused = enrol(borrowed).await.err();
    assert_eq!(refused, Some(CallError::Refused(Refusal::Malformed)));
    assert!(enrol(honest).await.is_ok(), "the ticket is not spent");
}

#[tokio::test]
async fn a_node_of_another_protocol_version_is_refused_by_name() {
    let authority = Authority::new(SecretKey::generate().unwrap());
    let credentials = Credentials::issue(&authority, Role::Node, 3).unwrap();
    let mut tls = dhtfs_certs::tls::server(&credentials).unwrap();
    tls.alpn_protocols = vec![b"dhtfs/99".into()];
    let tls = quinn::crypto::rustls::QuicServerConfig::try_from(tls).unwrap();
    let config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    let later = quinn::Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
    let address = Address::Ip(later.local_addr().unwrap());
    tokio::spawn(async move {
        while let Some(incoming) = later.accept().await {
            let _ = incoming.await;
        }
    });
    let dialer = Dialer::new(&credentials).unwrap();
    let error = dialer
        .call_any(vec![address], Request::Report)
        .await
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .contains("does not speak protocol dhtfs/1"),
        "{error}"
    );
}
