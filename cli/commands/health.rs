//! `dhtfs health`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use dhtfs_home::Lock;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::config::{Config, Daemon, Flags};
use crate::context::Context;
use crate::failure::Failure;
use crate::output::plain;

/// A node answers within 5 s, also when its disk hangs.
const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REPLY_BYTES: u64 = 8 << 10;

/// Ask this home's running node whether it is healthy, as a container's health check does
///
/// It asks /healthz at the `http` of DHTFS_HTTP or config.toml, and never starts a node. Other
/// nodes make no difference: `dhtfs status --check` says whether the data is safe.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args, context: &Context) -> Result<(), Failure> {
    let mut daemon: Daemon = Daemon::default();
    Config::read(&Flags::default(), &context.home)?.daemon(&mut daemon)?;
    let Some(mut address) = daemon.http.filter(|address| address.port() != 0) else {
        return Err(Failure::usage(
            "the node's HTTP port is not known; set `http` in config.toml, or DHTFS_HTTP, for the node and for this",
        ));
    };
    // The node of another home may have that port.
    if !context.home.is_locked(Lock::Daemon)? {
        let home: &Path = context.home.root();
        return Err(Failure::other(format!("no node runs in {home:?}")));
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    let asking = async { tokio::time::timeout(TIMEOUT, ask(address)).await? };
    let reply: String = (context.runtime.block_on(asking))
        .map_err(|cause| Failure::other(format!("no node answers at {address}: {cause}")))?;
    let (head, body): (&str, &str) = reply.split_once("\r\n\r\n").unwrap_or_default();
    match (head.split(' ').nth(1), body.trim()) {
        (Some("200"), "ok") => (context.output).result(&json!({ "healthy": true }), "healthy"),
        (Some("503"), cause) => Err(Failure::other(format!(
            "the node is unhealthy: {}",
            plain(cause)
        ))),
        _ => Err(Failure::other(format!(
            "what answers at {address} is no node"
        ))),
    }
}

async fn ask(address: SocketAddr) -> io::Result<String> {
    let mut stream: TcpStream = TcpStream::connect(address).await?;
    let request: String = format!("GET /healthz HTTP/1.0\r\nHost: {address}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut reply: Vec<u8> = Vec::new();
    stream.take(MAX_REPLY_BYTES).read_to_end(&mut reply).await?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}
