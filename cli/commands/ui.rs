//! `dhtfs ui`.

use std::net::SocketAddr;
use std::sync::Arc;

use dhtfs_client::Client;
use serde_json::json;

use crate::config::parse_http_address;
use crate::context::Context;
use crate::failure::Failure;
use crate::http::Listener;
use crate::http::ui::{MAX_CONNECTIONS, Ui};
use crate::session::Session;
use crate::signals;

/// Serve a page for browsing and searching your backups, until Ctrl-C
///
/// It changes nothing. Whoever has the address that it prints can read all your files.
#[derive(clap::Args)]
pub struct Args {
    /// The loopback address or the port to serve on; 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    listen: SocketAddr,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let stop = signals::stop_request(&context.runtime)?;
    let listener: Listener = context.runtime.block_on(Listener::bind(args.listen))?;
    let session: Session = Session::open_for_files(context)?;
    let client: Client = Client::new(context.home.root(), session.ring().clone());
    let ui: Arc<Ui> = Ui::new(client, context.home.clone())?;
    let url: String = format!("{}{}", listener.url(), ui.start());
    context
        .output
        .result(&json!({ "url": url }), format!("listening on {url}"))?;
    context.runtime.block_on(async {
        tokio::select! {
            () = listener.serve(ui.routes(), MAX_CONNECTIONS) => {}
            () = stop => {}
        }
    });
    Ok(())
}

fn address(text: &str) -> Result<SocketAddr, String> {
    match parse_http_address(text, 0)? {
        address if address.ip().is_loopback() => Ok(address),
        _ => Err(
            "the page is served on loopback alone; from another machine, use `ssh -L`".to_owned(),
        ),
    }
}
