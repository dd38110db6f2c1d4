//! The HTTP gateway: from a request for `/files/LINK[/path]` to what the link grants.
//!
//! A request's path is a secret, so nothing here logs one.

mod archive;
mod conditions;
mod file;
pub(super) mod media;
mod page;
pub(super) mod reply;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use axum::Router;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use axum::routing::get;
use dhtfs_client::internal::Browser;
use dhtfs_client::{AnyLink, Client, Content, Node};
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

use self::reply::{Refusal, Reply};

/// Each request has a thread, which may outlast its connection while it waits for the ring.
pub const MAX_REQUESTS: usize = 128;
const PREFIX: &str = "/files/";

struct Gateway {
    client: Client,
    browser: Browser,
    requests: Arc<Semaphore>,
}

/// A request, and what it leads to.
pub(super) struct Asked<'a> {
    pub request: &'a Parts,
    pub browser: &'a Browser,
    pub is_published: bool,
    /// The path inside the link.
    pub path: &'a [u8],
    /// What to call it: `?name=`, or the path's last part, or a name made from its root's id.
    pub name: Vec<u8>,
    pub node: Node,
}

pub fn routes(client: Client, cache_bytes: usize) -> Router {
    let gateway = Gateway {
        browser: client.browser(cache_bytes),
        client,
        requests: Arc::new(Semaphore::new(MAX_REQUESTS)),
    };
    let usage = "This is a dhtfs gateway. Ask for /files/LINK or /files/LINK/path.\n";
    Router::new()
        .route("/", get(usage))
        .route("/files/{*source}", get(serve))
        .fallback(async move || (StatusCode::NOT_FOUND, usage))
        .with_state(Arc::new(gateway))
}

async fn serve(State(gateway): State<Arc<Gateway>>, request: Parts) -> Response {
    let requests: Arc<Semaphore> = Arc::clone(&gateway.requests);
    on_thread(requests, request, move |request, reply| {
        gateway.answer(request, reply)
    })
    .await
}

/// Runs `answer` on a thread of its own, once `requests` permits. The client blocks, and itself needs
/// tokio's blocking pool, so requests must not fill that.
pub(super) async fn on_thread(
    requests: Arc<Semaphore>,
    request: Parts,
    answer: impl FnOnce(&Parts, &mut Reply) -> Result<(), Refusal> + Send + 'static,
) -> Response {
    let permit = requests.acquire_owned().await;
    let (mut reply, response) = Reply::new(request.method == Method::HEAD);
    // If no thread starts, the dropped reply is a 503.
    let _ = thread::Builder::new().spawn(move || {
        let answered = answer(&request, &mut reply);
        reply.end(answered);
        drop(permit);
    });
    response.await
}

impl Gateway {
    fn answer(&self, request: &Parts, reply: &mut Reply) -> Result<(), Refusal> {
        let source = request.uri.path().strip_prefix(PREFIX).unwrap_or_default();
        let source: Vec<u8> = percent_decode_str(source).collect();
        let (given, path) = AnyLink::split(&source)?.ok_or(Refusal::Plain(
            StatusCode::NOT_FOUND,
            "only links are served here",
        ))?;
        let link = self.client.follow(given)?;
        let last_part = Path::new(OsStr::from_bytes(path)).file_name();
        let asked = Asked {
            request,
            browser: &self.browser,
            is_published: matches!(given, AnyLink::Published(_)),
            path,
            name: (parameter(request, "name").filter(|name| is_file_name(name)))
                .or(last_part.map(|name| name.as_bytes().to_vec()))
                .unwrap_or_else(|| link.name().into_bytes()),
            node: self.browser.resolve(&link, path)?,
        };
        asked.answer(reply)
    }
}

impl Asked<'_> {
    pub(super) fn answer(&self, reply: &mut Reply) -> Result<(), Refusal> {
        match (&self.node.content, parameter(self.request, "tar")) {
            (Content::Directory(directory), None) => page::answer(self, directory, reply),
            (Content::Directory(directory), Some(_)) => archive::answer(self, directory, reply),
            (Content::File(file), None) => file::answer(self, file, reply),
            (_, Some(_)) => Err(Refusal::Plain(
                StatusCode::BAD_REQUEST,
                "only a directory comes as tar",
            )),
            _ => Err(Refusal::Plain(
                StatusCode::NOT_FOUND,
                "that is a symbolic link or a special file, which the gateway does not follow",
            )),
        }
    }
}

/// The value of `key` in the query, which is empty if it has no `=`.
pub(super) fn parameter(request: &Parts, key: &str) -> Option<Vec<u8>> {
    Some(percent_decode_str(raw_parameter(request, key)?).collect())
}

pub(super) fn raw_parameter<'a>(request: &'a Parts, key: &str) -> Option<&'a str> {
    let pairs = request.uri.query()?.split('&');
    let mut pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.find_map(|(found, value)| (found == key).then_some(value))
}

fn is_file_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}
