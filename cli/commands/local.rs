//! `dhtfs local`.

use std::fs::File;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use dhtfs_certs::{Role, Ticket};
use dhtfs_node::Settings;
use futures::future::join_all;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::signals;
use dhtfs_home::Home;
use dhtfs_node::Hosted;

const TICKET_USES: u32 = 1000;
const TICKET_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Run a throwaway ring on this machine to try things on, until Ctrl-C
#[derive(clap::Args)]
pub struct Args {
    /// How many nodes it has
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: u8,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let stop = signals::stop_request(&context.runtime)?;
    let directory = tempfile::Builder::new().prefix("dhtfs-local-").tempdir();
    let directory = directory
        .map_err(|cause| Failure::other(format!("cannot make a temporary directory: {cause}")))?;
    context.runtime.block_on(async {
        let mut nodes = Vec::new();
        let served = tokio::select! {
            failed = serve(args.nodes, directory.path(), &mut nodes, context) => failed,
            () = stop => Ok(()),
        };
        join_all(nodes.into_iter().map(|(_, hosted)| hosted.stop())).await;
        served
    })
}

/// Starts the nodes and says how to use them. Returns only if that fails.
async fn serve(
    count: u8,
    directory: &Path,
    nodes: &mut Vec<(File, Hosted)>,
    context: &Context,
) -> Result<(), Failure> {
    let mut settings = Settings::default();
    settings.listen = (Ipv4Addr::LOCALHOST, 0).into();
    settings.network.name = "node1".to_owned();
    let home = |number: u8| Home::at(directory.join(format!("node{number}")));
    let founder = home(1);
    let first = Hosted::start_daemon(&home(1), None, settings.clone(), &|_| {}).await?;
    let ticket = ticket(&founder, &first.1);
    nodes.push(first);
    let ticket = ticket?;
    for number in 2..=count {
        settings.network.name = format!("node{number}");
        nodes.push(
            Hosted::start_daemon(
                &home(number),
                Some(ticket.clone()),
                settings.clone(),
                &|_| {},
            )
            .await?,
        );
    }

    let root = founder.root().to_string_lossy();
    let addresses: Vec<_> = nodes
        .iter()
        .map(|(_, node)| node.server.address())
        .collect();
    let document = json!({ "home": root, "ticket": ticket.to_string(), "addresses": addresses });
    let quoted = root.replace('\'', r"'\''");
    let text = format!(
        "A ring of {count} runs on loopback. Ctrl-C stops it and deletes all that it holds.\n\
         In another terminal:\n\n  \
         export DHTFS_HOME='{quoted}'\n  \
         dhtfs upload FILE\n  \
         dhtfs status\n\n\
         Or bring a new home of your own:\n\n  \
         dhtfs --home DIR join {ticket}"
    );
    context.output.result(&document, text)?;
    std::future::pending().await
}

fn ticket(founder: &Home, node: &Hosted) -> Result<Ticket, Failure> {
    let keyring = founder.keyring();
    let authority = keyring.authority()?;
    let authority = authority.ok_or_else(|| Failure::other("the new ring's key has vanished"))?;
    let member = node.server.last_run().member;
    let uses = TICKET_USES;
    let lifetime = TICKET_LIFETIME;
    Ok(dhtfs_node::invite(
        &keyring,
        &authority,
        &member,
        Role::Node,
        uses,
        lifetime,
    )?)
}
