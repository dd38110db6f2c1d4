//! When a node may drop a copy.

use dhtfs_rpc::{Network, Request, Response, Verdict};
use tokio::time::sleep;

use super::*;
use crate::storage::client::BLOCK_BYTES;
use crate::storage::ms;
use crate::storage::world::State;
use crate::storage::world::network::Link;

#[test]
fn a_record_comes_to_rest_with_a_holder_in_a_zone_beyond_its_route() {
    stories(6, async |world| {
        world.lock().copies = 2;
        for zone in ["c"].into_iter().chain(["a", "b"].repeat(8)) {
            world.lock().add_machine(&[zone]).take_positions(1);
        }
        let contact = world.lock().machines[0].record();
        for machine in &mut world.lock().machines[1..] {
            machine.memory.members.push(contact.clone());
        }
        world.start_all().await?;
        Device::new(world, 0).write_record(0).await;
        world.until_exact(A_PASS).await
    });
}

#[test]
fn two_nodes_that_hand_one_block_to_each_other_do_not_both_drop_it() {
    stories(10, async |world| {
        world.lock().copies = 1;
        let blocks = world.random_blocks(5, 64);
        let claim = Device::new(world, 0).next_claim();
        world.lock().found(2, 8, &[]);
        (0..2).for_each(|machine| world.plant(machine, &blocks, claim));
        world.start_all().await?;
        // Each goes on taking the other for its handoff target, and hears nothing but its offers.
        world.lock().conditions.keeps_ring_news_back = true;
        tokio::join!(
            world.operate(0, Request::Leave),
            world.operate(1, Request::Leave)
        );
        sleep(secs(3)).await;
        world.lock().conditions.keeps_ring_news_back = false;
        sleep(A_PASS).await;
        world.until_exact(A_PASS).await
    });
}

#[test]
fn a_copy_that_is_being_handed_over_vouches_for_no_other() {
    stories(3, async |world| {
        let (block, [holder, surplus]) = one_copy_too_many(world);
        world.start_all().await?;
        world.lock().conditions.delay = ms(200);
        while world.lock().traffic.rows_in_handovers == 0 {
            assert!(world.lock().ledger.now() < A_PASS);
            sleep(ms(1)).await;
        }
        // The holder's confirmation is on its way, and now it would drop its own copy.
        let (link, to, offer) = {
            let mut state = world.lock();
            state.conditions.delay = ms(1);
            let offer = Request::Offer {
                uses: Vec::new(),
                from: Box::new(state.machines[holder].record()),
                shelf: Keyspace::Blocks,
                rows: vec![state.ledger.views[holder][&key(&block)].clone()],
                handover: true,
            };
            let link = Link::of_node(world.clone(), &state.machines[holder]);
            (link, state.machines[surplus].record(), offer)
        };
        let answer = link.call(to.into(), offer, Vec::new()).await.unwrap();
        let Response::Offered(answers) = answer.response else {
            panic!("{answer:?}");
        };
        assert_eq!(answers[0].verdict, Verdict::Leaving);
        world.until_exact(A_PASS).await
    });
}

#[test]
fn a_rotten_copy_confirms_nothing() {
    stories(5, async |world| {
        let (_, [holder, surplus]) = one_copy_too_many(world);
        world.start(holder);
        world
            .lock()
            .damage(holder, "rots", |disk| (0..5).for_each(|_| disk.rot()));
        world.start(surplus);
        world.until_exact(A_PASS).await?;
        assert_eq!(world.moved_bytes(), BLOCK_BYTES as u64);
        world.lock().check_bodies()
    });
}

#[test]
fn a_node_that_leaves_hands_over_all_it_has() {
    stories(3, async |world| {
        world.stocked_ring(5, &world.random_blocks(100, 64)).await?;
        Device::new(world, 1).write_record(0).await;
        for machine in 0..4 {
            world.operate(machine, Request::Leave).await.unwrap();
            world.until_exact(secs(15)).await?;
        }
        assert_eq!(world.lock().ledger.views[4].len(), 101);
        assert!(world.operate(4, Request::Leave).await.is_none());
        Ok(())
    });
}

#[test]
fn a_node_that_leaves_with_a_rotten_last_copy_tells_of_it_though_the_first_reports_are_lost() {
    stories(3, async |world| {
        world.lock().found(2, 8, &[]);
        let claim = Device::new(world, 0).next_claim();
        world.plant(0, &world.random_blocks(1, BLOCK_BYTES), claim);
        world.start(0);
        world
            .lock()
            .damage(0, "rots", |disk| (0..5).for_each(|_| disk.rot()));
        world.start_all().await?;
        world.lock().conditions.lost_loss_reports = 2;
        world.operate(0, Request::Leave).await.unwrap();
        let has_left = |state: &State| {
            (state.running().count() == 1)
                .then_some(())
                .ok_or("it stays".into())
        };
        world.until(secs(300), |state| has_left(state)).await?;
        let Some(Response::Health(health)) = world.operate(1, Request::Health).await else {
            panic!("no health");
        };
        match health.losses.len() {
            1 => Ok(()),
            count => Err(format!("it knows of {count} losses")),
        }
    });
}

/// Two machines that are off both have a block of which one copy is wanted. The holder is first.
fn one_copy_too_many(world: &World) -> (Block, [usize; 2]) {
    world.lock().copies = 1;
    world.lock().found(2, 8, &[]);
    let mut blocks = world.random_blocks(1, BLOCK_BYTES);
    let claim = Device::new(world, 0).next_claim();
    (0..2).for_each(|machine| world.plant(machine, &blocks, claim));
    let line = world.lock().whole_circle().line(key(&blocks[0]));
    (blocks.remove(0), [line[0], line[1]])
}
