//! One of every message, with fixed keys: the golden bytes come from these, and so do fuzz seeds.
#![allow(clippy::unwrap_used, reason = "the samples are known to be sound")]

use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use dhtfs_certs::{
    Applicant, Authority, MemberId, PublicKey, Rejection, Revocation, SecretKey, TicketSecret,
};
use dhtfs_chord::{
    self as chord, Address, Id, Member, MemberState, Neighbourhood, NodeId, Snapshot,
};
use dhtfs_storage::{BlockId, Claim, Fingerprint, Keyspace, Row, Span, Usage};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec;
use super::frame::Frame;
use crate::{
    CircuitId, DiskFault, Extensions, FaultKind, Fetched, Loss, LossCause, NodeHealth, Offered,
    PathKind, PathRequest, PathResponse, Placed, Profile, Reach, Refusal, Relay, RepairProgress,
    Report, Request, Response, RingSettings, StoreHistory, Use, Verdict, node_id, sign_member,
    sign_release,
};

const BLOCK: BlockId = BlockId::from_bytes([0xb1; 32]);
const NODE: NodeId = NodeId::from_bytes([0xa1; 32]);
const POINT: Id = Id::from_bytes([0xc1; 32]);
const SPAN: Span = Span {
    first: BlockId::MIN,
    last: BLOCK,
};
const CLAIM: Claim = Claim {
    owner: [0x01; 32],
    device: [0x0d; 32],
    number: 300,
    release: None,
};
pub(crate) const USE: Use = Use {
    member: MemberId([0xe1; 32]),
    owner: CLAIM.owner,
};

pub(crate) static MEMBER: LazyLock<Member> = LazyLock::new(|| {
    let host = "nas.example".to_owned();
    let port = 7420;
    let member = Member {
        id: node_id(key().public().id()),
        version: 70_000,
        addresses: vec![
            Address::Ip(([192, 0, 2, 7], port).into()),
            Address::Ip(([0x2001, 0xdb8, 0, 0, 0, 0, 0, 7], port).into()),
            Address::Name { host, port },
            Address::Unknown {
                tag: 9,
                bytes: vec![1, 2],
            },
        ],
        zone: Some("attic".to_owned()),
        capacity: Some(1 << 40),
        unit: Some(1 << 30),
        slots: vec![1, 4095],
        standing: MemberState::Leaving,
        proof: Vec::new(),
    };
    sign_member(member, &key())
});

type Named<T> = Vec<(&'static str, T)>;

pub(crate) fn requests() -> Named<Request> {
    let keyspace = Keyspace::Blocks;
    let claim = Some(CLAIM);
    let ids = || vec![BLOCK];
    let applicant = Applicant {
        key: PublicKey([2; 32]),
        recovery_key: PublicKey([3; 32]),
        signature: dhtfs_certs::Signature([5; 64]),
    };
    let secret = TicketSecret([4; 16]);
    let me = || Box::new(MEMBER.clone());
    let slots = |slot: u16| vec![(slot, Some(8u64))];
    let stabilize = (Some(me()), 1u64, 2u64, 3u64, slots(4), slots(5));
    vec![
        ("Enrol", Request::Enrol { secret, applicant }),
        ("Ring.Ping", Request::Ring(chord::Request::Ping)),
        (
            "Ring.Find",
            Request::Ring(chord::Request::Find {
                key: POINT,
                knows: 1,
            }),
        ),
        (
            "Ring.Members",
            Request::Ring(chord::Request::Members { have: vec![1, 2] }),
        ),
        (
            "Ring.Forward",
            Request::Ring(chord::Request::Forward(cast((
                me(),
                1u64,
                POINT,
                2u64,
                3u32,
            )))),
        ),
        (
            "Ring.Deliver",
            Request::Ring(chord::Request::Deliver(cast((1u64, 2u32, step())))),
        ),
        (
            "Ring.Stabilize",
            Request::Ring(chord::Request::Stabilize(cast(stabilize))),
        ),
        ("Members", Request::Members),
        ("Report", Request::Report),
        (
            "Claim",
            Request::Claim {
                claim: CLAIM,
                ids: ids(),
            },
        ),
        (
            "Put",
            Request::Put {
                shelf: keyspace,
                claim,
                ids: ids(),
            },
        ),
        (
            "Get",
            Request::Get {
                shelf: Keyspace::Records,
                ids: ids(),
                max_bytes: 1 << 20,
            },
        ),
        (
            "Have",
            Request::Have {
                shelf: keyspace,
                ids: ids(),
                verify: true,
            },
        ),
        (
            "Rows",
            Request::Rows {
                shelf: keyspace,
                span: SPAN,
                owner: Some(CLAIM.owner),
            },
        ),
        (
            "Fingerprints",
            Request::Fingerprints {
                shelf: keyspace,
                spans: vec![SPAN],
            },
        ),
        ("Release", Request::Release(vec![(BLOCK, release())])),
        (
            "Hold",
            Request::Hold {
                member: USE.member,
                shelf: keyspace,
                claim,
                ids: ids(),
            },
        ),
        (
            "Offer",
            Request::Offer {
                from: me(),
                shelf: keyspace,
                rows: rows(),
                handover: true,
                uses: vec![USE],
            },
        ),
        ("Retire", Request::Retire(NODE)),
        ("Leave", Request::Leave),
        ("Revocations", Request::Revocations(vec![revocation()])),
        ("DialBack", Request::DialBack(me())),
        ("Health", Request::Health),
        ("Losses", Request::Losses(losses())),
        ("ForceLeave", Request::ForceLeave),
        (
            "OfferTrash",
            Request::OfferTrash {
                from: me(),
                rows: rows(),
            },
        ),
        ("Path.Observe", Request::Path(PathRequest::Observe)),
        (
            "Path.Attach",
            Request::Path(PathRequest::Attach([0x9a; 16])),
        ),
        (
            "Path.Circuit",
            Request::Path(PathRequest::Circuit {
                to: NODE,
                pass: Some([0x9a; 16]),
            }),
        ),
        ("Path.Lend", Request::Path(PathRequest::Lend(me()))),
        (
            "Path.Punch",
            Request::Path(PathRequest::Punch {
                token: [0x70; 8],
                candidates: candidates(),
            }),
        ),
        (
            "Knock",
            Request::Knock {
                addresses: MEMBER.addresses.clone(),
                token: [0x70; 8],
            },
        ),
        ("Addresses", Request::Addresses),
        ("Settings", Request::Settings(Some(ring_settings()))),
        (
            "Keep",
            Request::Keep {
                claim: CLAIM,
                ids: vec![BLOCK],
            },
        ),
        (
            "PutRest",
            Request::PutRest {
                claim: CLAIM,
                ids: vec![BLOCK],
                served: vec![NODE],
            },
        ),
        ("SpeedTest", Request::SpeedTest),
        (
            "Claimed",
            Request::Claimed {
                owner: CLAIM.owner,
                device: CLAIM.device,
                prefixes: vec![BLOCK.prefix()],
            },
        ),
        (
            "GetRange",
            Request::GetRange {
                id: BLOCK,
                offset: 300,
                bytes: 7,
            },
        ),
    ]
}

pub(crate) fn responses() -> Named<Response> {
    let members = vec![MEMBER.clone()];
    let admission = cast((vec![1u8, 2], vec![3u8], 4u8));
    let listings = vec![(&*MEMBER, true)];
    let known = (0u32, NODE);
    let neighbours = (
        1u64,
        &listings,
        vec![(2u16, 3u64, Some(known), vec![known])],
    );
    let blocks = vec![
        Placed::Copies(3),
        Placed::Missing,
        Placed::Released,
        Placed::Later,
    ];
    let fetched = vec![
        Fetched::Body,
        Fetched::Absent,
        Fetched::Damaged,
        Fetched::Later(9),
    ];
    let prints = vec![Fingerprint {
        digest: [0xf1; 16],
        count: 1,
        bytes: 2,
    }];
    let verdicts = vec![
        Verdict::Held,
        Verdict::Missing,
        Verdict::Full,
        Verdict::Released,
        Verdict::Leaving,
        Verdict::OverQuota,
    ];
    let offered = Offered {
        verdict: Verdict::Missing,
        releases: vec![release()],
    };
    let refused = refusals()
        .into_iter()
        .map(|(name, it)| (name, Response::Refused(it)));
    let others = [
        ("Done", Response::Done),
        (
            "Enrolled",
            Response::Enrolled {
                admission,
                members: members.clone(),
            },
        ),
        ("Ring.Done", Response::Ring(chord::Response::Done)),
        ("Ring.Refused", Response::Ring(chord::Response::Refused)),
        (
            "Ring.Step",
            Response::Ring(chord::Response::Step(cast(step()))),
        ),
        (
            "Ring.Members",
            Response::Ring(chord::Response::Members(cast(&listings))),
        ),
        (
            "Ring.Neighbours",
            Response::Ring(chord::Response::Neighbours(cast(neighbours))),
        ),
        ("Ring.Stranger", Response::Ring(chord::Response::Stranger)),
        ("Members", Response::Members(members)),
        ("Report", Response::Report(Box::new(report()))),
        (
            "Placed",
            Response::Placed {
                blocks: blocks.clone(),
                full: true,
                over_quota: false,
                misrouted: false,
            },
        ),
        (
            "Placed.quota",
            Response::Placed {
                blocks,
                full: false,
                over_quota: true,
                misrouted: false,
            },
        ),
        ("Fetched", Response::Fetched(fetched)),
        ("Have", Response::Have(vec![None, Some(300)])),
        (
            "Rows",
            Response::Rows {
                rows: rows(),
                rest: Some(SPAN),
            },
        ),
        (
            "Fingerprints",
            Response::Fingerprints { prints, full: true },
        ),
        ("Verdicts", Response::Verdicts(verdicts)),
        ("Offered", Response::Offered(vec![offered])),
        ("Leaving", Response::Leaving { remaining: 5 }),
        ("Revocations", Response::Revocations(vec![revocation()])),
        ("Reached", Response::Reached(true)),
        (
            "Health.stalled",
            health(FaultKind::Stalled, StoreHistory::Kept),
        ),
        (
            "Health.read-only",
            health(FaultKind::ReadOnly, StoreHistory::New),
        ),
        (
            "Health.failing",
            health(FaultKind::Io, StoreHistory::Emptied),
        ),
        ("Losses", Response::Losses(losses())),
        (
            "Path.Seen",
            Response::Path(PathResponse::Seen(candidates().pop())),
        ),
        (
            "Path.Circuit",
            Response::Path(PathResponse::Circuit {
                id: CircuitId::MAX,
                path: PathKind::Relayed,
                seen_at: None,
            }),
        ),
        (
            "Path.Unreachable",
            Response::Path(PathResponse::Unreachable),
        ),
        (
            "Path.OnlyRelayed",
            Response::Path(PathResponse::OnlyRelayed),
        ),
        (
            "Path.Candidates",
            Response::Path(PathResponse::Candidates(candidates())),
        ),
        ("Addresses", Response::Addresses(tagged_addresses())),
        ("Settings", Response::Settings(Some(ring_settings()))),
        (
            "Claimed",
            Response::Claimed {
                numbers: vec![0, 300],
                digest: crate::digest_of_ids([BLOCK]),
                full: true,
            },
        ),
    ];
    refused.chain(others).collect()
}

fn candidates() -> Vec<SocketAddr> {
    vec![
        ([192, 0, 2, 7], 7420).into(),
        ([0x2001, 0xdb8, 0, 0, 0, 0, 0, 7], 9).into(),
    ]
}

/// A relay and a profile, as a record has them.
pub(crate) fn tagged_addresses() -> Vec<Address> {
    let relay: Relay = Relay {
        id: NODE,
        addresses: MEMBER.addresses[..3].to_vec(),
    };
    let profile: Profile = Profile {
        name: "nas".to_owned(),
        version: "1.2.3".to_owned(),
        reach: Reach::Closed,
        is_relay_only: true,
        extensions: Extensions(vec![(9, vec![1])]),
    };
    vec![relay.to_address(), profile.to_address()]
}

pub(crate) fn ring_settings() -> RingSettings {
    RingSettings::new(&Authority::new(key()), 300, 2, 3)
}

fn refusals() -> Named<Refusal> {
    vec![
        ("Refused.Malformed", Refusal::Malformed),
        ("Refused.TooLarge", Refusal::TooLarge),
        ("Refused.NotAllowed", Refusal::NotAllowed),
        (
            "Refused.Ticket.Unknown",
            Refusal::Ticket(Rejection::Unknown),
        ),
        (
            "Refused.Ticket.Expired",
            Refusal::Ticket(Rejection::Expired),
        ),
        ("Refused.Ticket.Spent", Refusal::Ticket(Rejection::Spent)),
        ("Refused.Mismatch", Refusal::Mismatch(BLOCK)),
        ("Refused.Forged", Refusal::Forged(BLOCK)),
        ("Refused.Lost", Refusal::Lost),
        ("Refused.Disk", Refusal::Disk("bad".to_owned())),
        ("Refused.NoSuchNode", Refusal::NoSuchNode(NODE)),
        ("Refused.StillUp", Refusal::StillUp(NODE)),
        ("Refused.NoHeirs", Refusal::NoHeirs),
    ]
}

/// A `Put` of two bodies, as it lies on a stream.
pub(crate) fn frame() -> Vec<u8> {
    let request = Request::Put {
        shelf: Keyspace::Blocks,
        claim: Some(CLAIM),
        ids: vec![BlockId::MIN, BLOCK],
    };
    let bodies = ["one", "other"].map(Bytes::from).into();
    bytes_of(Frame::new(request.class() as u8, &request, bodies).unwrap())
}

pub(crate) fn bytes_of(frame: Frame) -> Vec<u8> {
    [frame.prefix.to_vec(), frame.rest.concat()].concat()
}

pub(crate) fn revocation() -> Revocation {
    Revocation::new(&Authority::new(key()), USE.member)
}

fn report() -> Report {
    let positions = vec![Neighbourhood {
        position: POINT,
        predecessor: Some((Id::from_bytes([0xc0; 32]), NODE)),
        successors: vec![(Id::from_bytes([0xc2; 32]), NODE)],
    }];
    Report {
        member: MEMBER.clone(),
        snapshot: Snapshot {
            node: NODE,
            list_length: 8,
            positions,
        },
        usage: Usage {
            blocks: 1,
            bytes: 2,
            records: 3,
            trash_bytes: 4,
            disk_bytes: 5,
            wanted: 6,
            full: true,
        },
        repair: RepairProgress {
            passes: 7,
            fetched_blocks: 8,
            fetched_bytes: 9,
            handed_over: 10,
        },
    }
}

fn health(kind: FaultKind, history: StoreHistory) -> Response {
    let detail = "bad".to_owned();
    Response::Health(Box::new(NodeHealth {
        fault: Some(DiskFault { kind, detail }),
        twin: MEMBER.addresses.first().cloned(),
        history,
        unsynced: vec![NODE],
        is_fetching: true,
        losses: vec![Loss::new(NODE, 3, LossCause::Retired)],
        extensions: Extensions(vec![(300, vec![1, 2])]),
    }))
}

fn losses() -> Vec<Loss> {
    let causes = [
        LossCause::Retired,
        LossCause::Revoked,
        LossCause::Left,
        LossCause::Emptied,
    ];
    let loss = |cause| Loss {
        is_closed: cause == LossCause::Left,
        ..Loss::new(NODE, 3, cause)
    };
    causes.map(loss).into()
}

fn rows() -> Vec<Row> {
    vec![Row {
        id: BLOCK,
        bytes: 1000,
        present: true,
        claims: vec![CLAIM, release()],
    }]
}

fn release() -> Claim {
    sign_release(&key(), BLOCK, CLAIM.device, CLAIM.number)
}

/// The fields of a step, with a node named by its record and others by their ids.
fn step() -> impl Serialize {
    let known = (0u32, NODE);
    (vec![(1u32, &*MEMBER)], Some((known, vec![known], true)))
}

/// A value whose fields are private to its crate, from a tuple of those fields.
fn cast<T: DeserializeOwned>(fields: impl Serialize) -> T {
    codec::decode(&codec::encode(&fields)).unwrap()
}

pub(crate) fn key() -> SecretKey {
    SecretKey::from_seed([7; 32]).unwrap()
}
