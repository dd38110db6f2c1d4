//! `dhtfs serve`.

use std::net::SocketAddr;

use dhtfs_client::Client;
use serde_json::json;

use super::parse_cache;
use crate::config::parse_http_address;
use crate::context::Context;
use crate::failure::Failure;
use crate::http::Listener;
use crate::http::gateway::{self, MAX_REQUESTS};
use crate::session::Session;
use crate::signals;

const DEFAULT_PORT: u16 = 8080;

/// Serve links over HTTP to whoever has one, until Ctrl-C
///
/// /files/LINK[/path] is a file or a directory's page; add ?tar for a directory as an archive.
/// Your names are never served.
#[derive(clap::Args)]
pub struct Args {
    /// The address to serve on; a port alone means loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
    /// The memory for blocks that have been read or are read ahead
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_cache)]
    cache: usize,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let stop = signals::stop_request(&context.runtime)?;
    let listener = context.runtime.block_on(Listener::bind(args.listen))?;
    let session = Session::open_for_files(context)?;
    let client = Client::new(context.home.root(), session.ring().clone());
    if !args.listen.ip().is_loopback() {
        output.warn("links and files cross the network in the clear; put a TLS proxy in front");
    }
    let url = listener.url();
    output.result(&json!({ "url": url }), format!("listening on {url}"))?;
    context.runtime.block_on(async {
        tokio::select! {
            () = listener.serve(gateway::routes(client, args.cache), MAX_REQUESTS) => {}
            () = stop => {}
        }
    });
    Ok(())
}

fn address(text: &str) -> Result<SocketAddr, String> {
    parse_http_address(text, DEFAULT_PORT)
}
