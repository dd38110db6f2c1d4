//! The owner's page: from a request to the view that answers it. All is read-only.
//!
//! A request's query has secrets, so nothing here logs one.

mod browse;
mod changes;
mod guard;
mod overview;
mod page;
mod search;
mod space;
mod versions;

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use axum::routing::get;
use dhtfs_client::internal::Browser;
use dhtfs_client::{Client, ErrorKind, Result, Selection};
use dhtfs_home::Home;
use tokio::sync::Semaphore;

use self::guard::Guard;
use self::page::Page;
use super::gateway::reply::{Refusal, Reply};
use super::gateway::{Asked, on_thread};
use crate::failure::Failure;

pub const MAX_CONNECTIONS: usize = 64;
/// A search may hold some tens of megabytes.
const MAX_REQUESTS: usize = 8;
const CACHE_BYTES: usize = 32 << 20;
const HTML: &str = "text/html; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
    connect-src 'self'; img-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const STYLE: &str = concat!(
    include_str!("../dashboard/page.css"),
    include_str!("ui.css")
);

pub struct Ui {
    client: Client,
    browser: Browser,
    home: Home,
    guard: Guard,
    requests: Arc<Semaphore>,
}

impl Ui {
    pub fn new(client: Client, home: Home) -> Result<Arc<Self>, Failure> {
        Ok(Arc::new(Self {
            browser: client.browser(CACHE_BYTES),
            client,
            home,
            guard: Guard::new()?,
            requests: Arc::new(Semaphore::new(MAX_REQUESTS)),
        }))
    }

    /// The path and query of the first view.
    pub fn start(&self) -> String {
        format!("/?token={}", self.guard.token)
    }

    pub fn routes(self: Arc<Self>) -> Router {
        Router::new().fallback(get(serve)).with_state(self)
    }

    fn answer(&self, request: &Parts, reply: &mut Reply) -> Result<(), Refusal> {
        let route: &str = request.uri.path();
        if route.starts_with("/stored/") {
            return self.stored(request, reply);
        }
        self.guard.admit_owner(request)?;
        let (code, kind, body): (StatusCode, &str, String) = match route {
            "/ui.css" => (StatusCode::OK, "text/css", STYLE.into()),
            "/ui.js" => (
                StatusCode::OK,
                "text/javascript",
                include_str!("ui.js").into(),
            ),
            "/verdict" => (StatusCode::OK, HTML, overview::verdict(&self.client)),
            _ => {
                let (code, html) = self.view(route, Page::new(self, request, reply))?;
                (code, HTML, html)
            }
        };
        let head = Response::builder().status(code).header(CONTENT_TYPE, kind);
        reply.whole(head.header(CONTENT_SECURITY_POLICY, POLICY), body);
        Ok(())
    }

    /// A view that fails keeps what it had shown until then.
    fn view(&self, route: &str, mut page: Page) -> Result<(StatusCode, String), Refusal> {
        let view: fn(&mut Page) -> Result<()> = match route {
            "/" => overview::show,
            "/versions" => versions::show,
            "/browse" => browse::show,
            "/search" => search::show,
            "/history" => changes::show_history,
            "/changes" => changes::show_difference,
            "/space" => space::show_names,
            "/space/versions" => space::show_versions,
            "/space/entries" => space::show_entries,
            _ => {
                return Err(Refusal::Plain(
                    StatusCode::NOT_FOUND,
                    "there is no such page",
                ));
            }
        };
        let Err(error) = page.load_versions().and_then(|()| view(&mut page)) else {
            return Ok((StatusCode::OK, page.finish()));
        };
        page.warn(&error);
        let code: StatusCode = match error.kind() {
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            _ => StatusCode::BAD_GATEWAY,
        };
        Ok((code, page.finish()))
    }

    /// Serves a file as the gateway does, in its sandbox, or a directory as an archive.
    fn stored(&self, request: &Parts, reply: &mut Reply) -> Result<(), Refusal> {
        self.guard.admit_to_stored(request)?;
        let mut page: Page = Page::new(self, request, reply);
        page.load_versions()?;
        let selection: Selection = page.selection()?;
        let asked: Asked = Asked {
            request,
            browser: &self.browser,
            is_published: false,
            path: selection.path(),
            name: selection.name().as_bytes().to_vec(),
            node: self.client.stat(&selection)?,
        };
        asked.answer(reply)
    }
}

async fn serve(State(ui): State<Arc<Ui>>, request: Parts) -> Response {
    let requests: Arc<Semaphore> = Arc::clone(&ui.requests);
    let answer = move |request: &Parts, reply: &mut Reply| ui.answer(request, reply);
    let mut response: Response = on_thread(requests, request, answer).await;
    // The browser must keep neither names nor files on its disk.
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
