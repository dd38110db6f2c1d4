//! What repair moves and says.

use tokio::time::sleep;

use super::*;

#[test]
fn a_join_moves_little_more_than_the_newcomer_ends_up_holding() {
    for (nodes, seeds) in [(5, 6), (10, 4), (20, 2), (50, 1), (100, 1)] {
        stories(seeds, async |world| {
            let repair_after = secs(world.lock().rng.choice([1, 3600]).unwrap());
            world.lock().settings.repair_after = repair_after;
            let blocks = world.random_blocks(40 * nodes, 64);
            world.stocked_ring(nodes, &blocks).await?;
            {
                let mut state = world.lock();
                let ticket = vec![state.machines[0].record()];
                state.add_machine(&[]).memory.members = ticket;
            }
            world.start(nodes);
            world.until_exact(A_PASS).await?;
            sleep(secs(5)).await;
            let held = world.lock().ledger.views[nodes].len() as u64 * 64;
            let ratio = world.moved_bytes() as f64 / held as f64;
            println!("{nodes} nodes: moved {ratio:.3} times the newcomer's {held} bytes");
            assert!((1.0..=1.25).contains(&ratio));
            Ok(())
        });
    }
}

#[test]
fn an_idle_ring_says_no_more_with_many_blocks_than_with_few() {
    let bytes_per_second = |blocks| {
        let measured = simulate(0, async |world| {
            world
                .stocked_ring(5, &world.random_blocks(blocks, 16))
                .await?;
            sleep(2 * A_PASS).await;
            let before = world.lock().traffic.header_bytes;
            sleep(secs(300)).await;
            assert_eq!(world.moved_bytes(), 0);
            Ok((world.lock().traffic.header_bytes - before) as f64 / 300.0 / 5.0)
        });
        measured.unwrap()
    };
    let few = bytes_per_second(1_000);
    let many = bytes_per_second(30_000);
    println!("repair's bytes a second and node: {few:.0} with 1,000 blocks, {many:.0} with 30,000");
    // Larger counts take a few more bytes, and with few blocks a narrow arc may be empty.
    assert!(few > 0.0 && many <= few * 1.2);
}

#[test]
fn the_overflow_of_a_nearly_full_ring_comes_to_rest() {
    stories(2, async |world| {
        world.stocked_ring(20, &[]).await?;
        (4..20).for_each(|machine| world.fill(machine));
        let blocks = world.random_blocks(60, 64);
        Device::new(world, 0).upload(0, &blocks).await;
        assert_eq!(world.lock().ledger.promised.len(), blocks.len());
        world.lock().check_copies()?;
        let moved = world.moved_bytes();
        sleep(2 * A_PASS).await;
        assert_eq!(world.moved_bytes(), moved);
        assert_eq!(world.lock().traffic.rows_in_handovers, 0);

        (4..20).for_each(|machine| world.lock().machines[machine].disk.set_size(None));
        world.until_exact(A_PASS).await
    });
}
