//! A revoked member is shut out everywhere, at once and for good.

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::{Authority, Credentials, Revocation, SecretKey};
use dhtfs_chord::Member;
use dhtfs_rpc::{CallError, Dialer, Network, Refusal, Request, Response, load_state};
use tokio::runtime::Runtime;

use crate::ring::healing::{assert_serves, store};
use crate::support::cluster::*;

pub const NOT_ALLOWED: Result<(), CallError> = Err(CallError::Refused(Refusal::NotAllowed));

/// Calls single nodes, keeping its connections open.
pub struct Caller(Dialer, Runtime);

impl Caller {
    pub fn new(credentials: &Credentials) -> Self {
        let runtime = Runtime::new().unwrap();
        Self(
            runtime
                .block_on(async { Dialer::new(credentials) })
                .unwrap(),
            runtime,
        )
    }

    pub fn ask(&self, node: &Node, request: Request) -> Result<(), CallError> {
        self.call(node, request, Vec::new()).map(drop)
    }

    pub fn call(
        &self,
        node: &Node,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Response, CallError> {
        let call = self.0.call(Arc::new(record_of(node)), request, bodies);
        Ok(self.1.block_on(call)?.response)
    }
}

/// The record of `node`, as its home has it.
pub fn record_of(node: &Node) -> Member {
    let peers = load_state::<Vec<Member>>(&node.home.path().join("peers"));
    let mut peers = peers.unwrap().unwrap().into_iter();
    peers.find(|peer| peer.id.to_string() == node.id()).unwrap()
}

#[test]
fn a_revoked_client_is_refused_by_every_node_even_one_that_was_away() {
    let mut cluster = Cluster::start(3);
    let (friend, other) = (cluster.client(), cluster.client());
    store(&friend, "data", 1000);
    let id = credentials(&friend).id().to_string();
    let caller = Caller::new(&credentials(&friend));
    let with_kit = Caller::new(&credentials(&friend).for_recovery().unwrap());
    assert_eq!(caller.ask(&cluster.nodes[1], Request::Members), Ok(()));
    assert_eq!(with_kit.ask(&cluster.nodes[1], Request::Members), Ok(()));

    cluster.nodes[1]
        .home
        .run(&["revoke", &id])
        .fails(7, "authority key");
    cluster.nodes[2].stop();
    cluster.nodes[0].home.ok(&["revoke", &id[..10]]);
    assert_eq!(caller.ask(&cluster.nodes[1], Request::Members), NOT_ALLOWED);
    assert_eq!(
        with_kit.ask(&cluster.nodes[1], Request::Members),
        NOT_ALLOWED
    );
    friend.run(&["ls"]).fails(7, "revoked");
    friend
        .run(&["join", &cluster.invite(&["--client"])])
        .refuses(7, "revoked");
    assert!(other.ok(&["members"]).contains(&format!("{id}  revoked")));

    cluster.nodes[0].kill();
    cluster.nodes[2].restart();
    let is_refused = |node: &Node| caller.ask(node, Request::Members) == NOT_ALLOWED;
    wait_until("the node that was away knows", || {
        is_refused(&cluster.nodes[2])
    });
    cluster.nodes[1].kill();
    cluster.nodes[2].stop();
    cluster.nodes[2].restart();
    assert!(is_refused(&cluster.nodes[2]));
    other.ok(&["status"]);
}

#[test]
fn a_revoked_node_stops_and_its_copies_are_made_anew() {
    let mut cluster = Cluster::start(4);
    let client = cluster.client();
    let bytes = store(&client, "data", 8 << 20);
    cluster.nodes[0]
        .home
        .ok(&["revoke", &cluster.nodes[3].id()]);
    cluster.nodes[3].wait().fails(7, "revoked");
    cluster.nodes[3].home.run(&["ls"]).fails(7, "revoked");
    cluster.wait_replicated();
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 3);
    assert_serves(&client, "data", &bytes);
}

#[test]
fn only_the_authority_can_revoke() {
    let cluster = Cluster::start(1);
    let (victim, member) = (cluster.client(), credentials(&cluster.client()));
    for key in [member.key().clone(), SecretKey::generate().unwrap()] {
        let forged = Revocation::new(&Authority::new(key), credentials(&victim).id());
        let request = Request::Revocations(vec![forged]);
        assert_eq!(
            Caller::new(&member).ask(&cluster.nodes[0], request),
            NOT_ALLOWED
        );
    }
    victim.ok(&["status"]);
}

#[test]
fn the_founders_kit_lets_another_machine_invite_and_revoke() {
    let mut cluster = Cluster::start(2);
    let (heir, kit) = (Home::new(), cluster.nodes[0].home.scratch("kit"));
    for (home, verb) in [(&cluster.nodes[0].home, "export"), (&heir, "import")] {
        let mut command = home.command(&["key", verb, kit.to_str().unwrap()]);
        command.env("DHTFS_PASSPHRASE", "a long passphrase");
        Running::start(command, None).finish().success();
    }
    cluster.nodes[0].kill();
    let heir = Node::start(heir, &[]);
    heir.home.ok(&["revoke", &cluster.nodes[0].id()]);
    let newcomer = Home::new();
    newcomer.ok(&["join", &heir.home.ok(&["invite", "--client"])]);
    wait_until("the founder is no member", || {
        newcomer.json(&["status"])["nodes"]
            .as_array()
            .unwrap()
            .len()
            == 2
    });
}
