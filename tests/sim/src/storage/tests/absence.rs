//! How long repair waits for a node that is away.

use dhtfs_rpc::Request;
use tokio::time::sleep;

use super::*;

#[test]
fn a_short_absence_causes_no_copying() {
    stories(3, async |world| {
        world.stocked_ring(6, &world.random_blocks(100, 64)).await?;
        for (machine, away) in [(0, secs(0)), (1, secs(10)), (2, secs(300))] {
            world.lock().crash(machine);
            sleep(away).await;
            world.start_all().await?;
            sleep(A_PASS).await;
        }
        assert_eq!(world.moved_bytes(), 0);
        world.lock().check_placement()
    });
}

#[test]
fn a_long_absence_is_made_up_for_and_the_returning_copies_are_reused() {
    stories(3, async |world| {
        world.lock().settings.repair_after = secs(60);
        world.stocked_ring(6, &world.random_blocks(100, 64)).await?;
        let held = world.lock().ledger.views[0].len() as u64;
        world.lock().crash(0);
        sleep(secs(59)).await;
        assert_eq!(world.moved_bytes(), 0);
        world.until_exact(secs(15)).await?;
        world.start(0);
        world.until_exact(secs(15)).await?;
        assert_eq!(world.moved_bytes(), held * 64);
        Ok(())
    });
}

#[test]
fn a_last_copy_is_not_left_waiting() {
    stories(5, async |world| {
        let blocks = world.random_blocks(100, 64);
        world.stocked_ring(6, &blocks).await?;
        let holders = world.lock().circle().holders(key(&blocks[0]));
        holders[1..].iter().for_each(|&it| world.lock().crash(it));
        until_two_copies_run(world, &blocks).await
    });
}

#[test]
fn a_last_copy_does_not_wait_for_spares_either() {
    stories(3, async |world| {
        let blocks = world.random_blocks(1, 64);
        world.lock().found(6, 8, &[]);
        let line = world.lock().whole_circle().line(key(&blocks[0]));
        world.plant(line[0], &blocks, Device::new(world, 0).next_claim());
        for full in [line[1], line[2]] {
            world.start(full);
            world.fill(full);
        }
        world.start(line[0]);
        world.start(line[5]);
        until_two_copies_run(world, &blocks).await
    });
}

#[test]
fn a_retired_node_is_not_waited_for() {
    stories(3, async |world| {
        world.stocked_ring(5, &world.random_blocks(100, 64)).await?;
        world.lock().crash(0);
        let request = Request::Retire(world.lock().machines[0].id);
        world.operate(1, request).await.unwrap();
        world.until_exact(secs(15)).await
    });
}

#[test]
fn a_release_is_kept_until_an_absent_holder_has_applied_it() {
    stories(3, async |world| {
        world.lock().settings.repair_after = secs(5);
        world.lock().settings.trash_for = secs(5);
        world.stocked_ring(5, &[]).await?;
        let mut device = Device::new(world, 0);
        let blocks = world.random_blocks(20, 64);
        device.upload(0, &blocks).await;
        world.lock().crash(0);
        world.until_exact(A_PASS).await?;
        world.release(1, device.sign_releases(&blocks)).await;
        sleep(3 * A_PASS).await;
        assert!(
            world.lock().ledger.views[1..]
                .iter()
                .any(|it| !it.is_empty())
        );

        let moved = world.moved_bytes();
        world.start(0);
        world.until(2 * A_PASS, |it| it.check_deletion()).await?;
        sleep(A_PASS).await;
        assert!(world.lock().ledger.views.iter().all(|it| it.is_empty()));
        assert_eq!(world.moved_bytes(), moved);
        Ok(())
    });
}

async fn until_two_copies_run(world: &World, blocks: &[Block]) -> Result<(), String> {
    let check = world.until(secs(20), |state| {
        let running = |block| {
            let holders = state.ledger.holders(key(block), &[]).into_iter();
            holders
                .filter(|&it| state.machines[it].node.is_some())
                .count()
        };
        let lonely = blocks.iter().find(|block| running(block) < 2);
        lonely.map_or(Ok(()), |block| Err(format!("{block:?} has one copy")))
    });
    check.await
}
