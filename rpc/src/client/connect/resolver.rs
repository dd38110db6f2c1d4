//! Looking up host names: one lookup at a time for each, and a memory of the last answer.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::CallError;

/// The system's resolver gives a server 5 s by default, so this outlasts two that are dead.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(12);
const MAX_ADDRESSES: usize = 8;
/// Bounds the memory, and the threads that wait for a DNS server.
const MAX_HOSTS: usize = 512;

type Answer = Result<Vec<SocketAddr>, String>;

static HOSTS: Mutex<BTreeMap<String, Host>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Host {
    last_known: Vec<SocketAddr>,
    running: Option<Lookup>,
}

#[derive(Clone)]
struct Lookup {
    answer: watch::Receiver<Option<Answer>>,
    deadline: Instant,
}

/// The addresses that `host` had when it was last found, with port 0.
pub(super) fn last_known(host: &str) -> Vec<SocketAddr> {
    let hosts = HOSTS.lock();
    hosts
        .get(host)
        .map_or(Vec::new(), |it| it.last_known.clone())
}

/// The addresses of `host`, with port 0.
pub(crate) async fn resolve(host: &str) -> Result<Vec<SocketAddr>, CallError> {
    let answer = async {
        let mut lookup = start(host)?;
        let answered = timeout_at(lookup.deadline, lookup.answer.wait_for(Option::is_some)).await;
        let answer = answered.ok().and_then(|answer| answer.ok()?.clone());
        answer.unwrap_or_else(|| Err("the DNS server does not answer".to_owned()))
    };
    let failed = |cause| CallError::Connection(format!("cannot resolve {host:?}: {cause}"));
    answer.await.map_err(failed)
}

/// Joins the lookup of `host` that is running, or starts one. It gets a thread of its own, since
/// it cannot be cancelled and tokio's blocking threads are needed for the disk.
fn start(host: &str) -> Result<Lookup, String> {
    let mut hosts = HOSTS.lock();
    if let Some(running) = hosts.get(host).and_then(|it| it.running.clone()) {
        return Ok(running);
    }
    if hosts.len() >= MAX_HOSTS && !hosts.contains_key(host) {
        hosts.retain(|_, it| it.running.is_some());
        if hosts.len() >= MAX_HOSTS {
            return Err("too many lookups are waiting for the DNS server".to_owned());
        }
    }
    let (sender, answer) = watch::channel(None);
    let name = host.to_owned();
    let spawned = thread::Builder::new().spawn(move || {
        let answer = look_up(&name);
        if let Some(host) = HOSTS.lock().get_mut(&name) {
            host.running = None;
            if let Ok(addresses) = &answer {
                host.last_known.clone_from(addresses);
            }
        }
        sender.send_replace(Some(answer));
    });
    spawned.map_err(|cause| cause.to_string())?;
    let deadline = Instant::now() + RESOLVE_TIMEOUT;
    let lookup = Lookup { answer, deadline };
    hosts.entry(host.to_owned()).or_default().running = Some(lookup.clone());
    Ok(lookup)
}

fn look_up(host: &str) -> Answer {
    match (host, 0).to_socket_addrs() {
        Ok(found) => Ok(found.take(MAX_ADDRESSES).collect()),
        Err(cause) => Err(cause.to_string()),
    }
}
