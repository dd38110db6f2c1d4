//! What nodes come to know of each other: arrivals, departures and replaced records.

use dhtfs_chord::MemberState;

use super::*;

#[test]
fn every_node_comes_to_know_every_member() {
    let mut ring = local_network(1, defaults());
    let records: Vec<Member> = (0..150).map(|_| ring.enrol(2)).collect();
    ring.start(&records[0], Vec::new());
    for pair in records.windows(2) {
        ring.start(&pair[1], vec![pair[0].clone()]);
        ring.run_for(ms(30));
    }
    let knows_all = |ring: &Ring| ring.running().all(|(_, it)| it.members().len() == 150);
    assert!(ring.run_until(secs(1), secs(30), knows_all).is_some());
    let client = ring.client(&records[..1]);
    let (members, _) = ring.finish(async move { client.survey().await });
    assert_eq!(members.unwrap().len(), 150);
}

#[test]
fn a_ring_larger_than_the_table_of_members_still_routes() {
    let settings = Settings {
        members: 24,
        successors: 4,
        ..defaults()
    };
    let mut ring = local_network(2, settings);
    let records: Vec<Member> = (0..120).map(|_| ring.enrol(1)).collect();
    ring.start_together(&records);
    ring.settle(secs(120)).unwrap();
    ring.run_for(secs(30));
    let truth = ring.truth();
    for record in &records {
        let chord = ring.node(record);
        let key = ring.random_key();
        assert!(chord.members().len() <= 30);
        let (route, _) = ring.finish(async move { chord.lookup(key).await });
        check_route(&truth, key, &route.unwrap(), 4).unwrap();
    }
}

#[test]
fn a_node_that_leaves_is_not_waited_for() {
    let (mut ring, records) = settled_ring(3, 12, defaults());
    let leaver = ring.node(&records[0]);
    leaver.announce(Member {
        version: 2,
        standing: MemberState::Left,
        ..records[0].clone()
    });
    ring.finish(async move { leaver.announced().await });
    ring.stop(machine_of(&records[0]));
    ring.settle(ms(500)).unwrap();
    ring.run_for(secs(2));
    for (_, chord) in ring.running() {
        assert!(chord.has_departed(records[0].id));
        assert_eq!(chord.members().len(), 11);
    }
}

#[test]
fn retirement_reaches_a_node_that_was_away_and_survives_restarts() {
    let (mut ring, records) = settled_ring(4, 4, defaults());
    let [gone, away, operator, _] = &records[..] else {
        panic!("four nodes");
    };
    let remembered = ring.node(away).remembered();
    ring.stop(machine_of(gone));
    ring.stop(machine_of(away));
    ring.run_for(secs(10));
    assert!(ring.node(operator).member(gone.id).is_some());
    assert!(ring.node(operator).retire(gone.id));
    ring.run_for(ms(100));
    assert!(ring.running().all(|(_, it)| it.has_departed(gone.id)));

    let back = ring.start(&moved(away), remembered);
    ring.run_for(secs(2));
    assert!(back.has_departed(gone.id));
    let again = ring.start(&moved(&moved(away)), back.remembered());
    again.restore(back.retired());
    assert!(again.has_departed(gone.id));
    assert_eq!(again.members().len(), 3);
}

#[test]
fn a_node_learns_that_it_must_outbid_an_earlier_record() {
    let (mut ring, records) = settled_ring(5, 4, defaults());
    let outbid = |ring: &mut Ring, record: &Member, known: u64| {
        let chord = ring.node(record);
        let is_told = |_: &Ring| chord.outdated() == Some(known);
        assert!(ring.run_until(ms(100), secs(3), is_told).is_some());
        let record = Member {
            version: known + 1,
            ..record.clone()
        };
        chord.announce(record.clone());
        assert_eq!(chord.outdated(), None);
        ring.run_for(secs(1));
        assert!(ring.is_settled());
        let has_it = |chord: &Chord| chord.member(record.id).as_deref() == Some(&record);
        assert!(ring.running().all(|(_, chord)| has_it(chord)));
    };

    ring.node(&records[0]).retire(records[1].id);
    outbid(&mut ring, &records[1], 1);

    let forgetful = Member {
        version: 1,
        ..moved(&records[2])
    };
    ring.start(&forgetful, vec![records[0].clone()]);
    outbid(&mut ring, &forgetful, 1);
    ring.start(&records[2], vec![records[0].clone()]);
    outbid(&mut ring, &records[2], 2);
}

#[test]
fn an_id_and_an_address_are_enough_to_join_through_even_later() {
    let mut ring = local_network(6, defaults());
    let founder = ring.enrol(8);
    let joiner = ring.enrol(8);
    let ticket = Member {
        version: 0,
        slots: Vec::new(),
        ..founder.clone()
    };
    ring.start(&joiner, vec![ticket.clone()]);
    ring.run_for(secs(30));
    assert_eq!(ring.node(&joiner).remembered(), [ticket]);
    ring.start(&founder, Vec::new());
    ring.settle(secs(6)).unwrap();
    assert_eq!(ring.node(&joiner).remembered(), [founder]);
}

#[test]
fn a_wrong_suspicion_is_soon_lifted() {
    let (mut ring, records) = settled_ring(7, 5, defaults());
    let chord = ring.node(&records[0]);
    let changes = chord.changes();
    chord.suspect(records[1].id);
    assert!(chord.is_suspect(records[1].id) && chord.changes() > changes);
    ring.run_for(ms(600));
    assert!(!chord.is_suspect(records[1].id) && ring.is_settled());
}
