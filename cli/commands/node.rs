//! `dhtfs node`.

use std::fs::File;
use std::time::Duration;

use dhtfs_certs::Ticket;
use dhtfs_node::{Port, Server, Settings};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::config::{self, Flags};
use crate::context::Context;
use crate::embedded::Hosted;
use crate::failure::{Exit, Failure};
use crate::home::{DEFAULT_COPIES, Home, Lock};

/// Long enough to outlast a command that only looks at the lock, or a node that was just killed.
const DAEMON_PATIENCE: Duration = Duration::from_secs(1);
/// The time for a node inside another command to make way.
const STORE_PATIENCE: Duration = Duration::from_secs(8);

/// Run this home's storage node, in the foreground
///
/// Each setting is also a variable, such as DHTFS_REPAIR_AFTER, and a key in the home's
/// config.toml, such as repair-after. A flag beats a variable, and a variable beats the file.
#[derive(clap::Args)]
pub struct Args {
    /// Join the ring of a ticket from `dhtfs invite` first; harmless once this home is in it
    #[arg(
        long,
        value_name = "TICKET",
        env = "DHTFS_JOIN",
        hide_env_values = true
    )]
    join: Option<String>,
    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let ticket = args.join.as_deref().map(str::parse).transpose()?;
    let settings = config::resolve(defaults(&context.home)?, &args.flags, &context.home)?;
    let stop = context.stop_signal()?;
    context.runtime.block_on(async {
        tokio::pin!(stop);
        let (_daemon, mut hosted) = tokio::select! {
            started = start(&context.home, ticket, settings) => started?,
            () = &mut stop => return Ok(()),
        };
        let address = hosted.server.address();
        let listening = format!("listening on {address}");
        // A node whose reader has gone serves all the same.
        let _ = context
            .output
            .result(&json!({ "listening": address }), listening);
        let ended = tokio::select! {
            left = hosted.server.left() => left.map(|()| context.output.note("left the ring")),
            () = stop => Ok(()),
        };
        hosted.stop().await;
        Ok(ended?)
    })
}

/// A node keeps the address that it was last told to listen on, since its peers know no other.
fn defaults(home: &Home) -> Result<Settings, Failure> {
    let mut settings = Settings::default();
    if let Some(last) = home.last_run()?.filter(|last| last.port == Port::Required) {
        settings.listen = last.settings.listen;
    }
    Ok(settings)
}

/// Starts the node of `home` as its daemon. It stays that while the returned lock is held.
pub async fn start(
    home: &Home,
    ticket: Option<Ticket>,
    settings: Settings,
) -> Result<(File, Hosted), Failure> {
    let daemon = take(home, Lock::Daemon, DAEMON_PATIENCE).await?;
    let store = take(home, Lock::Store, STORE_PATIENCE).await?;
    let keyring = home.keyring();
    let may_not = |what: &str| {
        let next = "ask for a ticket from `dhtfs invite` without --client, and give it to --join";
        Err(Failure::new(
            Exit::NotAllowed,
            format!("{what}, which may not run a node; {next}"),
        ))
    };
    if ticket.as_ref().is_some_and(|ticket| !ticket.role.is_node())
        && keyring.credentials()?.is_none()
    {
        return may_not("the ticket is for a client");
    }
    let credentials = match ticket {
        Some(ticket) => {
            dhtfs_node::join(&keyring, &home.paths(), &ticket, false)
                .await?
                .credentials
        }
        None => home.credentials_or_found(DEFAULT_COPIES)?,
    };
    if !credentials.role().is_node() {
        return may_not("this home is a client");
    }
    let server = Server::start(
        home.paths(),
        &keyring,
        &credentials,
        settings,
        Port::Required,
    );
    Ok((daemon, Hosted::new(server.await?, store, home)?))
}

async fn take(home: &Home, lock: Lock, patience: Duration) -> Result<File, Failure> {
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline {
        if let Some(file) = home.try_lock(lock)? {
            return Ok(file);
        }
        sleep(Duration::from_millis(20)).await;
    }
    Err(Failure::other(format!(
        "a node is already running on {:?}; stop it, or give this one its own --home",
        home.root()
    )))
}
