//! The requests of `dhtfs/2` are not sent to a node that speaks only `dhtfs/1`.

use std::sync::Arc;

use dhtfs_certs::{Authority, Credentials, Role, SecretKey};
use dhtfs_chord::Address;
use dhtfs_rpc::{CallError, Dialer, Request};

#[tokio::test]
async fn an_old_node_is_connected_to_but_not_sent_a_new_request() {
    let authority = Authority::new(SecretKey::generate().unwrap());
    let credentials = Credentials::issue(&authority, Role::Node, 3).unwrap();
    let mut tls = dhtfs_certs::tls::server(&credentials).unwrap();
    tls.alpn_protocols = vec![b"dhtfs/1".into()];
    let tls = quinn::crypto::rustls::QuicServerConfig::try_from(tls).unwrap();
    let config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    let old = quinn::Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
    let address = Address::Ip(old.local_addr().unwrap());
    // It ends each request with an empty reply, which the caller finds malformed.
    tokio::spawn(async move {
        while let Some(incoming) = old.accept().await {
            let Ok(connection) = incoming.await else {
                continue;
            };
            tokio::spawn(async move { while connection.accept_bi().await.is_ok() {} });
        }
    });
    let dialer = Dialer::new(&credentials).unwrap();
    let ask = async |request| dialer.call_any(vec![address.clone()], request).await.err();
    assert_eq!(ask(Request::Report).await, Some(CallError::Malformed));
    for request in [
        Request::Health,
        Request::Losses(Vec::new()),
        Request::ForceLeave,
    ] {
        assert_eq!(ask(request).await, Some(CallError::OldNode));
    }
}
