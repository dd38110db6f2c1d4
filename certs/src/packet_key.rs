//! AES-128-GCM for QUIC packets from `ring`, on the CPUs where it outruns AWS-LC's.
//!
//! AWS-LC uses the vector AES instructions only with AVX-512, which Zen 3 and Intel's desktop and
//! low-power CPUs lack. `ring` uses them with AVX2. The bytes on the wire are the same.
//!
//! rustls's own `ring` feature is not used: with two providers compiled in, its default builders
//! would panic in every program that links this crate.

use std::sync::LazyLock;

use ring::aead::{self, AES_128_GCM, Aad, LessSafeKey, UnboundKey};
use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::crypto::cipher::{AeadKey, Iv, Nonce};
use rustls::quic::{Algorithm, HeaderProtectionKey, PacketKey, Tag};
use rustls::{Error, SupportedCipherSuite, Tls13CipherSuite};

/// How many packets one key may protect, and how many may fail to open (RFC 9001, section 6.6).
const CONFIDENTIALITY_LIMIT: u64 = 1 << 23;
const INTEGRITY_LIMIT: u64 = 1 << 52;

/// The suite that takes the place of AWS-LC's AES-128-GCM, if this CPU runs it faster.
pub(crate) fn faster_suite() -> Option<SupportedCipherSuite> {
    let is_faster: bool = is_x86_feature_detected!("vaes")
        && is_x86_feature_detected!("vpclmulqdq")
        && !is_x86_feature_detected!("avx512f");
    suite()
        .filter(|_| is_faster)
        .map(SupportedCipherSuite::Tls13)
}

fn suite() -> Option<&'static Tls13CipherSuite> {
    static SUITE: LazyLock<Option<Tls13CipherSuite>> = LazyLock::new(|| {
        let stock: &Tls13CipherSuite = TLS13_AES_128_GCM_SHA256.tls13()?;
        Some(Tls13CipherSuite {
            common: CipherSuiteCommon { ..stock.common },
            quic: Some(Box::leak(Box::new(Keys { stock: stock.quic? }))),
            ..*stock
        })
    });
    SUITE.as_ref()
}

/// Leaves all but the packets' payloads to `stock`.
struct Keys {
    stock: &'static dyn Algorithm,
}

impl Algorithm for Keys {
    fn packet_key(&self, key: AeadKey, iv: Iv) -> Box<dyn PacketKey> {
        match UnboundKey::new(&AES_128_GCM, key.as_ref()).map(LessSafeKey::new) {
            Ok(key) => Box::new(Key { key, iv }),
            Err(_) => self.stock.packet_key(key, iv),
        }
    }

    fn header_protection_key(&self, key: AeadKey) -> Box<dyn HeaderProtectionKey> {
        self.stock.header_protection_key(key)
    }

    fn aead_key_len(&self) -> usize {
        AES_128_GCM.key_len()
    }
}

struct Key {
    key: LessSafeKey,
    iv: Iv,
}

impl Key {
    /// It is unique, since QUIC never uses a packet number twice under one key.
    fn nonce(&self, packet_number: u64) -> aead::Nonce {
        aead::Nonce::assume_unique_for_key(Nonce::new(&self.iv, packet_number).0)
    }
}

impl PacketKey for Key {
    fn encrypt_in_place(
        &self,
        packet_number: u64,
        header: &[u8],
        payload: &mut [u8],
    ) -> Result<Tag, Error> {
        self.key
            .seal_in_place_separate_tag(self.nonce(packet_number), Aad::from(header), payload)
            .map(|tag| Tag::from(tag.as_ref()))
            .map_err(|_| Error::EncryptError)
    }

    fn decrypt_in_place<'a>(
        &self,
        packet_number: u64,
        header: &[u8],
        payload: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        self.key
            .open_in_place(self.nonce(packet_number), Aad::from(header), payload)
            .map(|plain| &*plain)
            .map_err(|_| Error::DecryptError)
    }

    fn tag_len(&self) -> usize {
        AES_128_GCM.tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        CONFIDENTIALITY_LIMIT
    }

    fn integrity_limit(&self) -> u64 {
        INTEGRITY_LIMIT
    }
}

#[cfg(test)]
mod tests {
    use rustls::Side;
    use rustls::quic::Version;

    use super::*;

    fn ours_and_stock() -> [Box<dyn PacketKey>; 2] {
        [suite(), TLS13_AES_128_GCM_SHA256.tls13()].map(|suite| {
            let suite = suite.unwrap().quic_suite().unwrap();
            suite.keys(b"an id", Side::Client, Version::V1).local.packet
        })
    }

    fn seal(key: &dyn PacketKey, number: u64, plain: &[u8]) -> Vec<u8> {
        let mut sealed = plain.to_vec();
        let tag = key.encrypt_in_place(number, b"head", &mut sealed).unwrap();
        [&sealed, tag.as_ref()].concat()
    }

    #[test]
    fn packets_and_limits_are_those_of_the_stock_suite() {
        let [ours, stock] = ours_and_stock();
        for (number, length) in [(0, 0), (1, 15), (256, 129), (1 << 40, 21_000)] {
            let plain: Vec<u8> = (0..length).map(|at| at as u8).collect();
            let mut sealed = seal(&*stock, number, &plain);
            assert_eq!(seal(&*ours, number, &plain), sealed);
            let opened = ours.decrypt_in_place(number, b"head", &mut sealed);
            assert_eq!(opened.unwrap(), plain);
        }
        let [ours, stock] = [ours, stock].map(|key| {
            let limits = (key.confidentiality_limit(), key.integrity_limit());
            (limits, key.tag_len())
        });
        assert_eq!(ours, stock);
    }

    #[test]
    fn a_packet_that_is_altered_or_cut_does_not_open() {
        let [ours, _] = ours_and_stock();
        let sealed = seal(&*ours, 7, b"a payload");
        let opens = |number, header: &[u8], bytes: &[u8]| {
            (ours.decrypt_in_place(number, header, &mut bytes.to_vec())).is_ok()
        };
        assert!(opens(7, b"head", &sealed));
        assert!(!opens(8, b"head", &sealed));
        assert!(!opens(7, b"heap", &sealed));
        for at in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[at] ^= 1;
            assert!(!opens(7, b"head", &altered));
            assert!(!opens(7, b"head", &sealed[..at]));
        }
    }
}
