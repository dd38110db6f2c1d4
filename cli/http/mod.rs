//! Serving HTTP within limits, and putting users' text into pages.

mod banner;
pub mod dashboard;
pub mod gateway;
pub mod ui;

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::header::{HOST, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, Version};
use axum::middleware::{map_request, map_response};
use axum::response::Response;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep};

use crate::failure::Failure;
use crate::output::plain;

/// The time for a request's head to arrive, counted from the connection's start or its last reply.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client may take none of its reply. A paused video player asks again for a range.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// Bounds a request's head, and what is queued of a reply.
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// Accepting fails when descriptors run out, which trying again at once would not cure.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// An open TCP port.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    pub async fn bind(address: SocketAddr) -> Result<Self, Failure> {
        let failed = |cause| Failure::other(format!("cannot serve HTTP on {address}: {cause}"));
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        let address = socket.local_addr().map_err(failed)?;
        Ok(Self { socket, address })
    }

    /// Where it is, with the real port and no final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Answers until it is dropped, which closes every connection. Those beyond `max_connections`
    /// wait in the kernel's queue.
    pub async fn serve(self, routes: Router, max_connections: usize) {
        let routes = routes
            .layer(map_request(async |request| with_host(request)))
            .layer(map_response(async |reply| guarded(reply)));
        let mut protocol = http1::Builder::new();
        protocol
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_BUFFER_BYTES);
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept(), if connections.len() < max_connections => accepted,
            };
            let Ok((stream, _)) = accepted else {
                sleep(RETRY_DELAY).await;
                continue;
            };
            // Without it a reply is only slower.
            let _ = stream.set_nodelay(true);
            let stream = TokioIo::new(WriteTimeout {
                stream,
                stalled: None,
            });
            let service = TowerToHyperService::new(routes.clone());
            connections.spawn(protocol.serve_connection(stream, service));
        }
    }
}

/// RFC 9112, section 3.2: `Host` comes at most once, is empty or valid, and only HTTP/1.0 may omit
/// it.
fn with_host(request: Request) -> Result<Request, (StatusCode, &'static str)> {
    let hosts = Vec::from_iter(request.headers().get_all(HOST));
    let is_valid = match hosts[..] {
        [] => request.version() == Version::HTTP_10,
        [host] => {
            let host = host.as_bytes();
            host.is_empty() || (Authority::try_from(host).is_ok() && !host.contains(&b'@'))
        }
        _ => false,
    };
    if is_valid {
        Ok(request)
    } else {
        Err((
            StatusCode::BAD_REQUEST,
            "the request needs one valid Host header\n",
        ))
    }
}

fn guarded(mut reply: Response) -> Response {
    let headers = reply.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    reply
}

/// `text` for an HTML element or a quoted attribute, spelt as it would be for a terminal.
pub fn escape(text: impl AsRef<[u8]>) -> String {
    let mut html = String::new();
    for c in plain(text).chars() {
        match c {
            '&' => html += "&amp;",
            '<' => html += "&lt;",
            '>' => html += "&gt;",
            '"' => html += "&quot;",
            '\'' => html += "&#39;",
            _ => html.push(c),
        }
    }
    html
}

/// A connection whose writes fail once the client has stopped reading.
struct WriteTimeout {
    stream: TcpStream,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for WriteTimeout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for WriteTimeout {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let deadline = (self.stalled).get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT)));
        let passed = deadline.as_mut().poll(cx);
        passed.map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_and_controls_become_text() {
        assert_eq!(
            escape(b"<a b='c'>\"&amp;\n\xff"),
            r"&lt;a b=&#39;c&#39;&gt;&quot;&amp;amp;\n\xff"
        );
    }
}
