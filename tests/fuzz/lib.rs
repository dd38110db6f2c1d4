//! Hands the checks in each crate's `fuzzing` module to libFuzzer. See `docs/security.md`.

use std::fs;
use std::path::Path;

use dhtfs_rpc::fuzzing::Target;

/// Makes a binary of the check with this name, which starts from that check's seeds.
#[macro_export]
macro_rules! target {
    ($name:literal) => {
        libfuzzer_sys::fuzz_target!(init: $crate::plant($name), |input: &[u8]| {
            let (_, check, _) = $crate::find($name);
            check(input);
        });
    };
}

/// The check with this name.
pub fn find(name: &str) -> &'static Target {
    let crates = [
        dhtfs_certs::fuzzing::TARGETS,
        dhtfs_client::fuzzing::TARGETS,
        dhtfs_rpc::fuzzing::TARGETS,
        dhtfs_storage::fuzzing::TARGETS,
    ];
    let mut targets = crates.into_iter().flatten();
    targets.find(|it| it.0 == name).expect("no such check")
}

/// Writes the check's seeds into the corpus that `cargo fuzz run` is about to read.
pub fn plant(name: &str) {
    let (_, _, seeds) = find(name);
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("corpus")
        .join(name);
    fs::create_dir_all(&corpus).expect("cannot make the corpus");
    for (index, seed) in seeds().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("cannot write a seed");
    }
}
