//! `dhtfs init`.

use dhtfs_certs::MAX_COPIES;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use dhtfs_home::DEFAULT_COPIES;

/// Found a new ring; a first `upload` or `node` does this by itself
#[derive(clap::Args)]
pub struct Args {
    /// How many nodes hold each block [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    copies: Option<u8>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let keyring = context.home.keyring();
    let root = context.home.root();
    let _lock = keyring.lock()?;
    if let Some(credentials) = keyring.credentials()? {
        return Err(Failure::other(format!(
            "{root:?} is already in a ring, which keeps {} copies; use a new --home for another",
            credentials.copies()
        )));
    }
    context.home.paths().forget_ring()?;
    let credentials = keyring.found(args.copies.unwrap_or(DEFAULT_COPIES))?;
    let node = credentials.id().to_string();
    let copies = credentials.copies();
    context.output.result(
        &json!({ "node": node, "copies": copies }),
        format!("founded a ring in {root:?}; copies of each block: {copies}"),
    )
}
