//! What `dhtfs node --http` serves: the ring's page, metrics and a health check. All is read-only.

mod circle;
mod metrics;
mod page;
mod survey;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use dhtfs_chord::Id;
use dhtfs_client::internal::Probe;
use dhtfs_home::Home;
use dhtfs_node::{Node, Server};

use self::page::{Lookup, Page};
use self::survey::Surveyor;
use crate::failure::Failure;
use crate::http::Listener;
use crate::output::plain;

const MAX_CONNECTIONS: usize = 64;
/// Nothing from elsewhere, and no script in the page itself.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
    connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";

pub struct Dashboard {
    node: Arc<Node>,
    probe: Probe,
    home: Home,
    /// Whether to show the names and hosts of backups, or only how many there are.
    shows_names: bool,
    surveyor: Surveyor,
}

impl Dashboard {
    pub fn new(server: &Server, home: &Home, shows_names: bool) -> Result<Arc<Self>, Failure> {
        Ok(Arc::new(Self {
            node: Arc::clone(server.node()),
            probe: Probe::new(server.last_run(), &home.credentials()?)?,
            home: home.clone(),
            shows_names,
            surveyor: Surveyor::default(),
        }))
    }

    /// Answers until it is dropped.
    pub async fn serve(self: &Arc<Self>, listener: Listener) {
        let asset = |kind, text| get(move || async move { reply(StatusCode::OK, kind, text) });
        let style = include_str!("page.css");
        let script = include_str!("page.js");
        let routes = Router::new()
            .route("/", get(page))
            .route("/page.css", asset("text/css", style))
            .route("/page.js", asset("text/javascript", script))
            .route("/metrics", get(metrics))
            .route("/healthz", get(health))
            .with_state(Arc::clone(self));
        tokio::join!(
            listener.serve(routes, MAX_CONNECTIONS),
            self.surveyor.run(&self.probe, &self.home),
        );
    }

    /// Ends the calls that are under way.
    pub async fn close(&self) {
        self.probe.close().await;
        self.surveyor.finish().await;
    }
}

async fn page(State(dashboard): State<Arc<Dashboard>>, uri: Uri) -> Response {
    let lookup = async {
        match key_in(uri.query().unwrap_or("")) {
            Ok(None) => Lookup::None,
            Ok(Some(key)) => Lookup::Made(
                key,
                dashboard.probe.trace(key, dashboard.node.copies()).await,
            ),
            Err(NotAKey) => Lookup::NotAKey,
        }
    };
    let (survey, lookup) = tokio::join!(dashboard.surveyor.latest(), lookup);
    let code = match lookup {
        Lookup::NotAKey => StatusCode::BAD_REQUEST,
        _ => StatusCode::OK,
    };
    let page = Page {
        me: dashboard.probe.me(),
        survey: survey.as_deref(),
        lookup: &lookup,
        shows_names: dashboard.shows_names,
    };
    reply(code, "text/html; charset=utf-8", page.to_string())
}

async fn metrics(State(dashboard): State<Arc<Dashboard>>) -> Response {
    let (survey, health) = tokio::join!(dashboard.surveyor.latest(), dashboard.node.health());
    match metrics::render(
        &dashboard.node,
        &health,
        survey.as_deref(),
        dashboard.shows_names,
    ) {
        Ok(text) => reply(StatusCode::OK, metrics::CONTENT_TYPE, text),
        Err(cause) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, cause.to_string()),
    }
}

async fn health(State(dashboard): State<Arc<Dashboard>>) -> Response {
    let node = &dashboard.node;
    let (answered, fault) = tokio::join!(dashboard.probe.check(), node.probe_disk());
    let twin = node
        .twin()
        .map(|twin| format!("a copy of its home runs too, at {twin}"));
    let fault = fault.map(|fault| fault.to_string()).or(twin);
    match fault.map_or(answered.map_err(|cause| cause.to_string()), Err) {
        Ok(()) => reply(StatusCode::OK, TEXT, "ok\n"),
        Err(cause) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, plain(cause) + "\n"),
    }
}

fn reply(code: StatusCode, kind: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (CONTENT_TYPE, kind),
        (CACHE_CONTROL, "no-store"),
        (CONTENT_SECURITY_POLICY, POLICY),
    ];
    (code, headers, body).into_response()
}

#[derive(Debug, PartialEq)]
struct NotAKey;

/// The `key` of a query. The first digits of an id stand for the least id that starts with them.
fn key_in(query: &str) -> Result<Option<Id>, NotAKey> {
    let given = query.split('&').find_map(|pair| pair.strip_prefix("key="));
    let digits = given.unwrap_or("").replace("%20", "+");
    match digits.trim_matches('+') {
        "" => Ok(None),
        digits => format!("{digits:0<64}").parse().map(Some).or(Err(NotAKey)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_may_be_pasted_or_cut_short() {
        let mut bytes = [0; 32];
        bytes[..2].copy_from_slice(&[0xab, 0xc0]);
        assert_eq!(key_in("a=1&key=+ABc%20"), Ok(Some(Id::from_bytes(bytes))));
        assert_eq!(key_in("key="), Ok(None));
        assert_eq!(key_in("key=%3Cb%3E"), Err(NotAKey));
        assert_eq!(key_in(&format!("key={}", "a".repeat(65))), Err(NotAKey));
    }
}
