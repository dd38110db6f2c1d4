//! What a member's certificate does not let it do, to the ring or to another owner.

use bytes::Bytes;
use dhtfs_certs::{Credentials, PublicKey, SecretKey};
use dhtfs_chord::{self as chord, Member};
use dhtfs_rpc::{
    CallError, Grant, Record, Refusal, Request, Response, codec, member_id, node_id,
    record_address, sign_member, sign_release,
};
use dhtfs_storage::{Block, Claim, Keyspace, Row, Span};

use super::revocation::{Caller, NOT_ALLOWED, record_of};
use crate::ring::healing::{assert_serves, store};
use crate::support::cluster::*;

/// A sound record of the holder of `credentials`, as if it were a node where `node` is.
fn posing(credentials: &Credentials, node: &Node) -> Member {
    let id = node_id(credentials.id());
    sign_member(
        Member {
            id,
            ..record_of(node)
        },
        credentials.key(),
    )
}

fn rows(caller: &Caller, node: &Node, keyspace: Keyspace) -> Vec<Row> {
    let (span, owner) = (Span::ALL, None);
    match caller.call(
        node,
        Request::Rows {
            shelf: keyspace,
            span,
            owner,
        },
        Vec::new(),
    ) {
        Ok(Response::Rows { rows, rest: None }) if !rows.is_empty() => rows,
        other => panic!("{other:?}"),
    }
}

fn offer(from: &Member, keyspace: Keyspace, rows: Vec<Row>) -> Request {
    Request::Offer {
        from: Box::new(from.clone()),
        shelf: keyspace,
        rows,
        handover: true,
        uses: Vec::new(),
    }
}

#[test]
fn a_client_certificate_cannot_join_or_steer_the_ring() {
    let cluster = Cluster::start(1);
    let (node, client) = (&cluster.nodes[0], cluster.client());
    client
        .run(&["node", "--listen", "127.0.0.1:0"])
        .fails(7, "client");

    // The key in the node's own recovery kit acts as that member, but only as a client.
    for credentials in [
        credentials(&client),
        credentials(&node.home).for_recovery().unwrap(),
    ] {
        let (me, target) = (posing(&credentials, node), record_of(node));
        let ring = |bytes: Vec<u8>| Request::Ring(codec::decode(&bytes).unwrap());
        let (asks, none) = (vec![(me.slots[0], None::<u64>)], Vec::<u8>::new());
        let forward = codec::encode(&(3u32, &me, 1u64, me.positions()[0], 0u64, 0u32));
        let deliver = codec::encode(&(4u32, 1u64, 0u32, &none, None::<u8>));
        let stabilize = (
            5u32,
            Some(&me),
            me.version,
            target.version,
            0u64,
            &asks,
            &asks,
        );
        let caller = Caller::new(&credentials);
        for request in [
            ring(forward),
            ring(deliver),
            ring(codec::encode(&stabilize)),
            Request::Hold {
                member: member_id(me.id),
                shelf: Keyspace::Records,
                claim: None,
                ids: Vec::new(),
            },
            offer(&me, Keyspace::Blocks, Vec::new()),
            offer(&target, Keyspace::Blocks, Vec::new()),
            Request::Retire(target.id),
            Request::Leave,
            Request::DialBack(Box::new(target.clone())),
        ] {
            assert_eq!(
                caller.ask(node, request.clone()),
                NOT_ALLOWED,
                "{request:?}"
            );
        }
        assert_eq!(
            caller.ask(node, Request::Ring(chord::Request::Ping)),
            Ok(())
        );
    }
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 1);
}

#[test]
fn no_client_and_no_node_can_release_anothers_blocks_or_roll_back_its_catalog() {
    let cluster = Cluster::with_flags(1, &["--trash-for", "0s"]);
    let (node, victim, rogue) = (&cluster.nodes[0], cluster.client(), Home::new());
    rogue.ok(&["join", &cluster.invite(&[])]);
    let (me, key) = (
        posing(&credentials(&rogue), node),
        SecretKey::generate().unwrap(),
    );
    let as_node = Caller::new(&credentials(&rogue));
    let as_client = Caller::new(&credentials(&cluster.client()));

    store(&victim, "removed", 10);
    let earlier = rows(&as_node, node, Keyspace::Records);
    victim.ok(&["rm", "removed"]);
    let bytes = store(&victim, "kept", 100_000);
    let before = Keyspace::ALL.map(|keyspace| rows(&as_node, node, keyspace));

    for row in rows(&as_node, node, Keyspace::Blocks) {
        let (id, claim) = (row.id, row.claims[0]);
        let own = sign_release(&key, id, claim.device, u64::MAX);
        let forged = Claim {
            owner: claim.owner,
            ..own
        };
        for caller in [&as_client, &as_node] {
            let refused = Err(CallError::Refused(Refusal::Forged(id)));
            assert_eq!(
                caller.ask(node, Request::Release(vec![(id, forged)])),
                refused
            );
            let (claim, ids) = (forged, vec![id]);
            assert!(caller.ask(node, Request::Claim { claim, ids }).is_err());
        }
        let hold = Request::Hold {
            member: member_id(me.id),
            shelf: Keyspace::Blocks,
            claim: Some(forged),
            ids: vec![id],
        };
        assert!(as_node.ask(node, hold).is_err());
        let (present, claims) = (false, vec![forged]);
        let released = vec![Row {
            present,
            claims,
            ..row
        }];
        as_node
            .ask(node, offer(&me, Keyspace::Blocks, released))
            .unwrap();
    }

    // A record in the victim's name, the catalog as it was, and the records as lost and released.
    let owner = PublicKey(rows(&as_node, node, Keyspace::Blocks)[0].claims[0].owner);
    for named in [key.public(), owner] {
        let mut grant = Grant::new(&key, key.public(), !0);
        grant.owner = named;
        let (epoch, payload) = (0, Bytes::new());
        let signed = Record {
            grant,
            epoch,
            payload,
        }
        .sign(&key)
        .into_bytes();
        let id = Block::record(record_address(owner), signed.clone()).id();
        for caller in [&as_client, &as_node] {
            let put = Request::Put {
                shelf: Keyspace::Records,
                claim: None,
                ids: vec![id],
            };
            let refused = Some(CallError::Refused(Refusal::Forged(id)));
            assert_eq!(caller.call(node, put, vec![signed.clone()]).err(), refused);
        }
    }
    as_node
        .ask(node, offer(&me, Keyspace::Records, earlier))
        .unwrap();
    let mut gone = rows(&as_node, node, Keyspace::Records);
    for row in &mut gone {
        let release = sign_release(&key, row.id, [0; 32], u64::MAX);
        (row.present, row.claims) = (false, vec![release]);
        as_client
            .ask(node, Request::Release(vec![(row.id, release)]))
            .unwrap();
    }
    as_node
        .ask(node, offer(&me, Keyspace::Records, gone))
        .unwrap();

    assert_eq!(
        Keyspace::ALL.map(|keyspace| rows(&as_node, node, keyspace)),
        before
    );
    std::fs::remove_dir_all(victim.path().join("cache")).unwrap();
    victim.run(&["cat", "removed"]).fails(4, "removed");
    assert_serves(&victim, "kept", &bytes);
}
