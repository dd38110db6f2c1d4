//! Who may ask: a browser on this machine that has the token, and no page of anyone else.
//!
//! The token is in each link's query. A cookie would go to every other port of the machine as well. A
//! stored file may learn its own address, so that has a key to this file alone in place of the token.

use std::net::IpAddr;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use axum::http::header::{HOST, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use data_encoding::HEXLOWER;
use dhtfs_certs::random;

use crate::failure::Failure;
use crate::http::gateway::parameter;
use crate::http::gateway::reply::Refusal;

pub struct Guard {
    pub token: String,
    signer: hmac::Key,
}

impl Guard {
    pub fn new() -> Result<Self, Failure> {
        Ok(Self {
            token: HEXLOWER.encode(&random::<16>().map_err(Failure::other)?),
            signer: hmac::Key::new(hmac::HMAC_SHA256, &random::<32>().map_err(Failure::other)?),
        })
    }

    /// The key to what lies at `path` in the version with the id `version`.
    pub fn key(&self, version: &[u8], path: &[u8]) -> String {
        let message: Vec<u8> = [&version.len().to_le_bytes()[..], version, path].concat();
        HEXLOWER.encode(&hmac::sign(&self.signer, &message).as_ref()[..16])
    }

    pub fn admit_owner(&self, request: &Parts) -> Result<(), Refusal> {
        admit(request, "token", &self.token)
    }

    pub fn admit_to_stored(&self, request: &Parts) -> Result<(), Refusal> {
        let [version, path] =
            ["v", "path"].map(|name| parameter(request, name).unwrap_or_default());
        admit(request, "key", &self.key(&version, &path))
    }
}

fn admit(request: &Parts, name: &str, secret: &str) -> Result<(), Refusal> {
    let header = |name| request.headers.get(name).map(HeaderValue::as_bytes);
    let host: &[u8] = header(HOST.as_str()).unwrap_or_default();
    let given: Vec<u8> = parameter(request, name).unwrap_or_default();
    let refusal: &str = if !is_loopback(host) {
        "this page answers only under localhost or a loopback address"
    } else if header(ORIGIN.as_str()).is_some_and(|it| it.strip_prefix(b"http://") != Some(host))
        || !matches!(
            header("sec-fetch-site"),
            None | Some(b"none" | b"same-origin")
        )
    {
        "no other page may lead here; paste the address into the browser"
    } else if verify_slices_are_equal(&given, secret.as_bytes()).is_err() {
        "open the address that `dhtfs ui` printed; it is new for each run"
    } else {
        return Ok(());
    };
    Err(Refusal::Plain(StatusCode::FORBIDDEN, refusal))
}

/// A name that an attacker's DNS leads to this machine is refused. The port may be that of `ssh -L`.
fn is_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let address = authority.host().trim_matches(['[', ']']).parse::<IpAddr>();
        authority.host().eq_ignore_ascii_case("localhost")
            || address.is_ok_and(|it| it.is_loopback())
    })
}
