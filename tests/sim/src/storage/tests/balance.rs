//! A ring that is out of balance moves its positions, and its blocks follow.

use tokio::time::sleep;

use super::*;

const NODES: usize = 6;
const BLOCKS: usize = 600;

/// The blocks on the fullest node, over the mean.
fn fullest(world: &World) -> f64 {
    let state = world.lock();
    let counts = state.running().map(|(_, node)| node.store().usage().blocks);
    counts.max().unwrap() as f64 / (3 * BLOCKS / NODES) as f64
}

#[test]
fn nodes_at_arbitrary_positions_even_out_and_then_stay() {
    stories(2, async |world| {
        let blocks = world.random_blocks(BLOCKS, 64);
        world.lock().found(NODES, 1, &[]);
        let claim = Device::new(world, 0).next_claim();
        (0..3).for_each(|machine| world.plant(machine, &blocks, claim));
        world.start_all().await?;
        world.until_exact(4 * A_PASS).await?;
        assert!(fullest(world) > 1.3, "it is balanced by chance");

        sleep(secs(3 * 60 * 60)).await;
        world.until_exact(A_PASS).await?;
        // Counting only so many blocks adds a few percent either way.
        assert!(fullest(world) < 1.3, "{}", fullest(world));
        let moved = world.moved_bytes();
        sleep(secs(60 * 60)).await;
        assert_eq!(world.moved_bytes(), moved);
        Ok(())
    });
}
