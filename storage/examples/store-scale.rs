//! Measures a store with many blocks. Each phase is a run of its own, so that its peak memory is.

use std::{
    error::Error,
    fs,
    time::{Duration, Instant},
};

use dhtfs_storage::{
    Block, BlockId, Claim, Keyspace, Options, ReleaseSignature, Span, Store, Write,
};

const USAGE: &str = "usage: store-scale fill|serve|delete DIRECTORY BLOCKS BYTES_EACH";
const BATCH_BYTES: usize = 4 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [phase, directory, count, len] = &arguments[..] else {
        return Err(USAGE.into());
    };
    let (count, len): (usize, usize) = (count.parse()?, len.parse()?);
    let block = |number: usize| {
        let mut bytes = number.to_le_bytes().to_vec();
        bytes.resize(len.max(bytes.len()), 0);
        Block::new(bytes.into())
    };
    let claim = Claim {
        owner: [1; 32],
        device: [2; 32],
        number: 1,
        release: None,
    };

    let mut started = Instant::now();
    let mut report = |what: &str, store: &Store| {
        let took = started.elapsed();
        let usage = store.usage();
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap_or("unknown")
            .trim();
        println!(
            "{what}: {took:.2?}, peak memory {peak}, {} bytes live, {} on disk",
            usage.bytes, usage.disk_bytes
        );
        started = Instant::now();
    };
    let store = Store::open(directory, Options::default())?;
    report("open", &store);

    match phase.as_str() {
        "fill" => {
            let batch = (BATCH_BYTES / len.max(1)).clamp(1, 1024);
            for first in (0..count).step_by(batch) {
                let blocks = (first..count.min(first + batch)).map(block);
                let writes = blocks.map(|block| Write {
                    id: block.id(),
                    body: Some(block),
                    claims: vec![claim],
                });
                store.write(Keyspace::Blocks, writes.collect())?;
            }
            store.checkpoint()?;
            report("fill", &store);
        }
        "serve" => {
            for _ in 0..100 {
                let [a, b] = [(); 2].map(|()| BlockId::of(&fastrand::u64(..).to_le_bytes()));
                store.fingerprint(
                    Keyspace::Blocks,
                    Span {
                        first: a.min(b),
                        last: a.max(b),
                    },
                )?;
            }
            report("100 fingerprints", &store);
            for _ in 0..count.min(10_000) {
                store
                    .read(Keyspace::Blocks, block(fastrand::usize(..count)).id())?
                    .ok_or("a block is missing")?;
            }
            report("up to 10,000 reads", &store);
        }
        "delete" => {
            let release = Claim {
                release: Some(ReleaseSignature([3; 64])),
                ..claim
            };
            for span in Span::ALL.split(1024) {
                let rows = store.rows(Keyspace::Blocks, span, usize::MAX)?;
                let doomed = rows.iter().filter(|row| row.id.as_bytes()[31] % 16 != 0);
                store.write(
                    Keyspace::Blocks,
                    doomed
                        .map(|row| Write {
                            id: row.id,
                            body: None,
                            claims: vec![release],
                        })
                        .collect(),
                )?;
            }
            store.empty_trash(Duration::ZERO)?;
            while store.discard(Keyspace::Blocks, &store.spent(None, 4096)?)? > 0 {}
            report("delete 15 in 16", &store);
            while store.compact()? > 0 {}
            store.checkpoint()?;
            report("compact", &store);
        }
        _ => return Err(USAGE.into()),
    }
    Ok(())
}
