//! Replacing copies that have gone bad.

use dhtfs_rpc::Request;
use dhtfs_storage::FakeDisk;
use tokio::time::sleep;

use super::*;
use crate::storage::client::BLOCK_BYTES;
use crate::storage::coverage::Event;
use crate::storage::ms;

#[test]
fn a_copy_is_replaced_each_time_that_scrub_finds_it_bad() {
    stories(2, async |world| {
        world.lock().settings.scrub_every = secs(5);
        world
            .stocked_ring(3, &world.random_blocks(1, BLOCK_BYTES))
            .await?;
        for times in 1..=3 {
            world
                .lock()
                .damage(0, "rots", |disk| (0..20).for_each(|_| disk.rot()));
            sleep(secs(8)).await;
            assert_eq!(
                world.lock().ledger.coverage.count(Event::BadCopyFound),
                times
            );
            world.lock().check_placement()?;
        }
        world.lock().check_bodies()
    });
}

#[test]
fn a_claim_whose_only_body_is_bad_takes_another_out_of_the_trash() {
    stories(3, async |world| {
        world.lock().settings.trash_for = secs(60);
        world.stocked_ring(3, &[]).await?;
        let mut device = Device::new(world, 0);
        let blocks = world.random_blocks(1, BLOCK_BYTES);
        device.upload(0, &blocks).await;
        world.release(0, device.sign_releases(&blocks)).await;
        (1..3).for_each(|machine| world.lock().crash(machine));
        device.upload(0, &blocks).await;
        world.lock().crash(0);
        world
            .lock()
            .damage(0, "loses a segment", |disk| disk.lose_segment());
        world.start_all().await?;
        sleep(2 * A_PASS).await;
        let state = world.lock();
        assert_eq!(state.ledger.holders(key(&blocks[0]), &[]), [0, 1, 2]);
        state.check_placement()
    });
}

#[test]
fn a_claim_and_a_body_come_together_beside_a_full_holder() {
    for has_lost_the_body in [0, 1] {
        stories(2, async |world| {
            world.lock().copies = 1;
            world.lock().found(2, 8, &[]);
            let blocks = world.random_blocks(1, BLOCK_BYTES);
            let line = world.lock().whole_circle().line(key(&blocks[0]));
            let claims = [0, 1].map(|name| Device::new(world, name).next_claim());
            (0..2).for_each(|nth| world.plant(line[nth], &blocks, claims[nth]));
            let harm = |disk: &mut FakeDisk| disk.lose_segment();
            (world.lock()).damage(line[has_lost_the_body], "loses a segment", harm);
            world.start(line[0]);
            world.lock().machines[line[0]].disk.set_size(Some(0));
            world.start(line[1]);
            sleep(A_PASS).await;
            let orphaned = &claims[has_lost_the_body..][..1];
            let whole = world.lock().ledger.holders(key(&blocks[0]), orphaned);
            assert_eq!(whole, [line[1]]);
            Ok(())
        });
    }
}

#[test]
fn a_node_does_not_leave_with_a_claim_that_an_absent_heir_needs() {
    stories(3, async |world| {
        world.lock().found(2, 8, &[]);
        let blocks = world.random_blocks(1, BLOCK_BYTES);
        let claims = [0, 1].map(|name| Device::new(world, name).next_claim());
        (0..2).for_each(|machine| world.plant(machine, &blocks, claims[machine]));
        let harm = |disk: &mut FakeDisk| disk.lose_segment();
        world.lock().damage(0, "loses a segment", harm);
        world.start(0);
        sleep(ms(1)).await;
        world.operate(0, Request::Leave).await.unwrap();
        sleep(A_PASS).await;
        world.start(1);
        sleep(A_PASS).await;
        let whole = world.lock().ledger.holders(key(&blocks[0]), &claims);
        assert_eq!(whole, [0, 1]);
        Ok(())
    });
}

#[test]
fn a_lost_body_is_looked_for_in_the_trash_of_former_holders() {
    stories(2, async |world| {
        world.lock().copies = 1;
        world.lock().found(3, 8, &[]);
        let blocks = world.random_blocks(1, BLOCK_BYTES);
        let line = world.lock().whole_circle().line(key(&blocks[0]));
        let mut device = Device::new(world, 0);
        world.plant(line[2], &blocks, device.next_claim());
        world.start(line[2]);
        sleep(ms(1)).await;
        world.release(line[2], device.sign_releases(&blocks)).await;
        let claim = device.next_claim();
        world.plant(line[0], &blocks, claim);
        let harm = |disk: &mut FakeDisk| disk.lose_segment();
        world.lock().damage(line[0], "loses a segment", harm);
        world.start_all().await?;
        sleep(A_PASS).await;
        let whole = world.lock().ledger.holders(key(&blocks[0]), &[claim]);
        assert_eq!(whole, [line[0]]);
        Ok(())
    });
}
