//! TLS 1.3 settings under a ring's authority, with the stock verifiers.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CipherSuite, ClientConfig, RootCertStore, ServerConfig, version};

use crate::authority::{anchor, node_name};
use crate::{CertificateError, Credentials, MemberId, PublicKey};

/// A node's settings. A peer has a certificate of this ring or none at all; the caller must
/// let a peer with none do nothing but present a ticket.
pub fn server(credentials: &Credentials) -> Result<ServerConfig, CertificateError> {
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots(credentials.ring()), provider())
            .allow_unauthenticated()
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;
    let (chain, key) = identity(credentials)?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)?;
    // A resumed session would skip the check of the client's certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// Settings for dialling the nodes of `ring`, as a member or, to enrol, as nobody.
pub fn client(
    ring: PublicKey,
    credentials: Option<&Credentials>,
) -> Result<ClientConfig, CertificateError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&version::TLS13])?
        .with_root_certificates(roots(ring));
    let mut config = match credentials.map(identity).transpose()? {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key)?,
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    // The name would tell an onlooker which node is being dialled.
    config.enable_sni = false;
    Ok(config)
}

/// The name to verify when dialling `node`, or any node of the ring.
pub fn server_name(node: Option<MemberId>) -> String {
    node_name(node)
}

fn provider() -> Arc<CryptoProvider> {
    let mut provider: CryptoProvider = aws_lc_rs::default_provider();
    // Every byte of a block is encrypted and decrypted on each hop, and AES-128 has ten rounds to
    // AES-256's fourteen. The blocks themselves are sealed with AES-256.
    (provider.cipher_suites)
        .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    #[cfg(target_arch = "x86_64")]
    if let Some(faster) = crate::packet_key::faster_suite() {
        provider.cipher_suites[0] = faster;
    }
    Arc::new(provider)
}

fn roots(ring: PublicKey) -> Arc<RootCertStore> {
    Arc::new(RootCertStore {
        roots: vec![anchor(ring)],
    })
}

fn identity(
    credentials: &Credentials,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), CertificateError> {
    let key = PrivatePkcs8KeyDer::from(credentials.key().to_pkcs8()?);
    Ok((vec![credentials.certificate().to_vec().into()], key.into()))
}
