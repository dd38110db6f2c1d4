//! `dhtfs node`.

use std::time::Duration;
use std::{future, process, thread};

use dhtfs_certs::TicketReply;
use dhtfs_chord::Member;
use dhtfs_home::Home;
use dhtfs_node::{Hosted, Port, Settings};
use dhtfs_rpc::is_closed;
use sd_notify::NotifyState;
use serde_json::{Map, json};

use super::join::show_reply;
use crate::config::{Config, Daemon, Flags};
use crate::context::Context;
use crate::failure::Failure;
use crate::http::Listener;
use crate::http::dashboard::Dashboard;
use crate::output::{Output, log, plain};
use crate::signals;

/// A stop that takes longer is cut short. All that the node has acknowledged is on the disk.
const STOP_DEADLINE: Duration = Duration::from_secs(4);

/// Run this home's storage node, in the foreground
///
/// Each setting is also a variable, such as DHTFS_REPAIR_AFTER, and a key in the home's
/// config.toml, such as repair-after. A flag beats a variable, and a variable beats the file.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// Test the settings and say where each comes from, without starting the node
    #[arg(long)]
    check: bool,
    /// Fail on a home that is empty or has lost its store, as when its disk is not mounted,
    /// instead of founding a ring or starting with an empty store
    #[arg(long)]
    no_init: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let home = &context.home;
    let output = context.output;
    let stop = stop_request(context)?;
    let config = Config::read(&args.flags, home)?;
    let mut daemon = Daemon::default();
    let applied = config.daemon(&mut daemon);
    if !args.check {
        log::become_daemon(daemon.log_format, output.log_level(daemon.log_level));
    }
    applied?;
    let settings = config.node(defaults(home)?)?;
    // A node's setting that is written below a job belongs to that job, and would go unheeded.
    let jobs = crate::jobs::read(home);
    if args.check {
        return jobs.and_then(|_| list(&config, output));
    } else if let Err(mistake) = jobs {
        tracing::warn!("no job can run: {mistake}");
    }
    if args.no_init {
        ensure_is_set_up(home, daemon.join.is_some())?;
    } else if home.ensure_store_is_there().is_err() {
        let store = home.paths().store;
        tracing::warn!(
            ?store,
            "the store is gone, so the node starts with an empty one"
        );
    }
    (context.runtime).block_on(serve(daemon, settings, stop, context))
}

/// Fails, having written nothing, if the home may be a bare mount point. The exit code is one on
/// which the unit tries again.
fn ensure_is_set_up(home: &Home, has_ticket: bool) -> Result<(), Failure> {
    // A ticket from a flag or a variable is there with or without the disk. The file is not.
    if home.keyring().credentials()?.is_some() || (has_ticket && home.config().exists()) {
        return Ok(home.ensure_store_is_there()?);
    }
    Err(Failure::other(format!(
        "{:?} is in no ring; is its disk mounted? To set up a new node, run `dhtfs init` or \
         `dhtfs join TICKET` on that home first",
        home.root()
    )))
}

/// Resolves at a request to stop. The process then ends in time, whatever it is waiting for.
fn stop_request(context: &Context) -> Result<impl Future + use<>, Failure> {
    let signal = signals::stop_request(&context.runtime)?;
    Ok(context.runtime.spawn(async {
        signal.await;
        notify(NotifyState::Stopping);
        // Without this thread, the node still stops as soon as it can.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(STOP_DEADLINE);
            process::exit(0);
        });
    }))
}

fn list(config: &Config, output: Output) -> Result<(), Failure> {
    let mut document = Map::new();
    let mut text = String::new();
    for (key, value, source) in config.list() {
        document.insert(key.to_owned(), json!({ "value": value, "from": source }));
        text += &(plain(format!("{key} = {value:?}  # {source}")) + "\n");
    }
    output.result(&json!({ "settings": document }), text + "# no mistakes")
}

async fn serve(
    daemon: Daemon,
    settings: Settings,
    stop: impl Future,
    context: &Context,
) -> Result<(), Failure> {
    let home = &context.home;
    let output = context.output;
    tokio::pin!(stop);
    let is_founding = daemon.join.is_none() && home.keyring().credentials()?.is_none();
    let maps_port: bool = settings.network.maps_port;
    let show_reply = |reply: &TicketReply| show_reply(output, reply);
    let (_daemon, mut hosted) = tokio::select! {
        started = Hosted::start_daemon(home, daemon.join, settings, &show_reply) => started?,
        _ = &mut stop => return Ok(()),
    };
    if is_founding {
        let root = home.root();
        output.note(format!("founded a new ring, since {root:?} was in none"));
    }
    let me: Member = hosted.server.last_run().member;
    if !maps_port && is_closed(&me) {
        output.note("other members cannot dial this node, as is usual behind a router, so they come through relays and holes that it opens; --map-port may let them in directly");
    }
    let mut dashboard = None;
    let running = async {
        let node = hosted.server.node().clone();
        let address = hosted.server.address();
        let mut listener = None;
        if let Some(address) = daemon.http {
            listener = Some(Listener::bind(address).await?);
            dashboard = Some(Dashboard::new(&hosted.server, home, daemon.http_names)?);
        }
        let url = listener.as_ref().map(Listener::url);
        if let (Some(url), Some(0)) = (&url, daemon.http.map(|address| address.port())) {
            output.note(format!("the ring's page is at {url}/"));
        }
        tracing::info!(%address, http = url, "serving");
        notify(NotifyState::Ready);
        let document = json!({ "listening": address, "http": url });
        // A node whose reader has gone serves all the same.
        let _ = output.result(&document, format!("listening on {address}"));
        let http = async {
            match dashboard.as_ref().zip(listener) {
                Some((dashboard, listener)) => dashboard.serve(listener).await,
                None => future::pending().await,
            }
        };
        tokio::select! {
            left = hosted.server.left() => left.map(|()| output.note("left the ring"))?,
            _ = stop => tracing::info!("stopping"),
            () = node.keep_watch() => {}
            () = http => {}
        }
        Ok(())
    };
    let ended = running.await;
    if let Some(dashboard) = dashboard {
        dashboard.close().await;
    }
    hosted.stop().await;
    ended
}

/// Tells systemd, if that has started the process.
fn notify(state: NotifyState) {
    if let Err(cause) = sd_notify::notify(&[state]) {
        tracing::warn!(%cause, "cannot tell the service manager how the node is");
    }
}

/// A node keeps the address that it was last told to listen on, since its peers know no other.
pub fn defaults(home: &Home) -> Result<Settings, Failure> {
    let mut settings = Settings::default();
    if let Some(last) = home.last_run()?.filter(|last| last.port == Port::Required) {
        settings.listen = last.settings.listen;
    }
    Ok(settings)
}
