//! What follows from member records alone: signed bytes, bounds, holders and the settled ring.

use std::collections::BTreeSet;

use super::*;

fn changed(change: fn(&mut Member)) -> Member {
    let mut member = member(0);
    change(&mut member);
    member
}

fn name(length: usize) -> Address {
    let host = "a".repeat(length);
    Address::Name { host, port: 1 }
}

#[test]
fn the_signature_covers_every_field_but_the_proof() {
    let changes: [fn(&mut Member); 11] = [
        |_| (),
        |it| it.id = member(1).id,
        |it| it.version += 1,
        |it| it.addresses.push(name(1)),
        |it| it.zone = Some(String::new()),
        |it| it.zone = Some("a".to_owned()),
        |it| it.capacity = Some(0),
        |it| it.unit = Some(0),
        |it| it.slots.push(3),
        |it| it.standing = MemberState::Leaving,
        |it| it.standing = MemberState::Left,
    ];
    let distinct = BTreeSet::from(changes.map(|change| changed(change).signed_bytes()));
    assert_eq!(distinct.len(), changes.len());
    assert!(distinct.contains(&changed(|it| it.proof.clear()).signed_bytes()));
}

#[test]
fn a_record_past_any_bound_is_not_well_formed() {
    let changes: [fn(&mut Member); 9] = [
        |it| it.addresses = vec![name(1); limits::MAX_ADDRESSES + 1],
        |it| it.addresses = vec![name(254)],
        |it| it.zone = Some("z".repeat(limits::MAX_ZONE_BYTES + 1)),
        |it| it.unit = Some(0),
        |it| it.slots.clear(),
        |it| it.slots.push(0),
        |it| it.slots.push(limits::SLOT_RANGE),
        |it| it.slots = (0..=limits::MAX_POSITIONS as u16).collect(),
        |it| it.proof = vec![0; limits::MAX_PROOF_BYTES + 1],
    ];
    assert!(changed(|it| it.addresses = vec![name(253)]).is_well_formed());
    for (index, change) in changes.into_iter().enumerate() {
        assert!(!changed(change).is_well_formed(), "change {index}");
    }
}

/// The preference among nodes whose zones are these letters; `-` has none and `!` is leaving.
fn order(zones: &str, copies: usize) -> Vec<u64> {
    let node = |(index, zone): (usize, char)| {
        let mut member = member(index as u32);
        member.version = index as u64;
        member.zone = zone.is_alphabetic().then(|| zone.to_string());
        if zone == '!' {
            member.standing = MemberState::Leaving;
        }
        (member.positions()[0], Arc::new(member))
    };
    let nodes: Vec<_> = zones.char_indices().map(node).collect();
    let order = preference(&nodes, copies);
    order.iter().map(|member| member.version).collect()
}

#[test]
fn holders_are_the_next_active_nodes_in_distinct_zones() {
    assert_eq!(order("-----", 3), [0, 1, 2, 3, 4]);
    assert_eq!(order("!-!--", 3), [1, 3, 4]);
    assert_eq!(order("aabbcd", 3), [0, 2, 4, 1, 3, 5]);
    assert_eq!(order("aaaab", 3), [0, 1, 4, 2, 3]);
    assert_eq!(order("aa--", 3), [0, 2, 3, 1]);
    assert_eq!(order("aa", 3), [0, 1]);
    assert_eq!(order("", 3), []);
}

#[test]
fn any_wrong_neighbour_or_missing_node_is_unsettled() {
    let host = Scripted::new(|_, _| None);
    let everyone: Vec<Member> = (0..4).map(member).collect();
    let snapshot = |me: &Member| {
        let settings = Settings::for_copies(3);
        Chord::new(host.clone(), me.clone(), everyone.clone(), settings).snapshot()
    };
    // Lists start out from the remembered members, but predecessors come only by notifying.
    let mut ring: Vec<Snapshot> = everyone.iter().map(snapshot).collect();
    assert!(!settled(&ring));
    let places = |it: &Member| it.positions().into_iter().zip(std::iter::repeat(it.id));
    let sorted: BTreeSet<(Id, NodeId)> = everyone.iter().flat_map(places).collect();
    for at in ring.iter_mut().flat_map(|node| &mut node.positions) {
        let before = sorted.iter().rfind(|(other, _)| *other < at.position);
        at.predecessor = before.or(sorted.last()).copied();
    }
    assert!(settled(&ring));

    assert!(!settled(&ring[1..]) && !settled(&[]));
    let faults: [fn(&mut Neighbourhood); 4] = [
        |at| at.predecessor = None,
        |at| at.successors.truncate(3),
        |at| at.successors.swap(1, 2),
        |at| at.successors.push((at.position, member(9).id)),
    ];
    for fault in faults {
        let mut ring = ring.clone();
        fault(&mut ring[2].positions[1]);
        assert!(!settled(&ring));
    }
}
