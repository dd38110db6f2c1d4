//! The property test that each crate's `fuzzing` module includes, to run its checks in `cargo
//! test`.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

#[test]
fn decoders_accept_sound_input_and_survive_its_mangling() {
    for (name, check, seeds) in super::TARGETS {
        let seeds = seeds();
        assert!(seeds.iter().all(|seed| check(seed)), "{name}");
        let edits = prop::collection::vec(any::<(Index, u8)>(), 0..4);
        let mangle = |(seed, edits, cut): (Index, Vec<(Index, u8)>, Option<Index>)| {
            let mut input = seed.get(&seeds).clone();
            edits
                .iter()
                .for_each(|(at, byte)| *at.get_mut(&mut input) = *byte);
            input.truncate(cut.map_or(usize::MAX, |cut| cut.index(input.len())));
            check(&input);
            Ok(())
        };
        let mut runner = TestRunner::new(Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        });
        let inputs = (
            any::<Index>(),
            edits,
            prop::option::weighted(0.2, any::<Index>()),
        );
        runner.run(&inputs, mangle).expect(name);
    }
}
