//! The kit as text: sealing it under a passphrase, opening it, and telling what a file holds before
//! an export overwrites it. "The recovery kit" in `docs/format-catalog.md` has the format.

use argon2::{Algorithm, Argon2, Params, Version};
use bytes::{Buf, BufMut};
use data_encoding::HEXLOWER;
use dhtfs_certs::pasted::{self, PasteError};
use dhtfs_certs::{SecretKey, random};
use dhtfs_rpc::codec;
use unicode_normalization::UnicodeNormalization;

use super::{RecoveryKit, damaged};
use crate::error::{Error, Result};
use crate::siv;

pub(crate) const PREFIX: &str = "dhtfs-kit:";
const VERSION: u8 = 1;
const LINE_CHARACTERS: usize = 72;
/// A run of this many letters and digits is no word, but a line of a kit or of other encoded data.
const MIN_ENCODED_CHARACTERS: usize = 32;

/// What guessing one passphrase costs.
#[derive(Clone, Copy)]
struct Cost {
    kibibytes: u32,
    passes: u32,
    lanes: u32,
}

const COST: Cost = Cost {
    kibibytes: 64 << 10,
    passes: 3,
    lanes: 4,
};
/// A kit that asks for more is refused before any work is done.
const MAX_COST: Cost = Cost {
    kibibytes: 256 << 10,
    passes: 16,
    lanes: 16,
};

/// What an export would write over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replaced {
    /// Plain text with nothing in it that could be part of a kit.
    OtherFile,
    /// A kit of the same owner and ring, and nothing else.
    OwnKit,
    /// A kit of the same owner and ring that has the authority's key, which the new one lacks.
    KitWithAuthority,
    /// A kit of the same owner for another ring.
    OtherRing,
    /// A kit of another owner.
    OtherOwner,
    /// A kit whose owner cannot be told, since it has another passphrase or a later format.
    Unknown,
    /// What is left of a kit.
    Damaged,
    /// A kit with other text or other kits around it.
    KitInText,
    /// Binary or encoded data, which may be a kit in an archive, a document or under encryption.
    Opaque,
}

impl RecoveryKit {
    /// Whether `text` has a kit in it, whole or not.
    pub fn is_in(text: &str) -> bool {
        pasted::decode(PREFIX, text) != Err(PasteError::Prefix)
    }

    /// What would be lost if this kit, under `passphrase`, took the place of `text`.
    pub fn would_replace(&self, text: &str, passphrase: &[u8]) -> Result<Replaced> {
        let bytes = match pasted::decode(PREFIX, text) {
            Ok(bytes) => bytes,
            Err(PasteError::Prefix) if is_opaque(text) => return Ok(Replaced::Opaque),
            Err(PasteError::Prefix) => return Ok(Replaced::OtherFile),
            Err(PasteError::Checksum) => return Ok(Replaced::Damaged),
            Err(PasteError::Several) => return Ok(Replaced::KitInText),
        };
        let bare: String = text.replace(|c: char| c.is_whitespace() || c == '\u{feff}', "");
        if !bare.eq_ignore_ascii_case(&pasted::encode(PREFIX, &bytes)) {
            return Ok(Replaced::KitInText);
        }
        let has_authority: bool = match Self::open::<Error>(text, || Ok(passphrase.to_vec())) {
            Ok(old) if old.secret != self.secret => return Ok(Replaced::OtherOwner),
            Ok(old) if old.credentials()?.ring() != self.credentials()?.ring() => {
                return Ok(Replaced::OtherRing);
            }
            Ok(old) => old.has_authority(),
            Err(_) => match bytes.strip_prefix(&[VERSION]).and_then(split) {
                Some((_, salt, _)) if *salt == self.marked(*salt, true)? => true,
                Some((_, salt, _)) if *salt == self.marked(*salt, false)? => false,
                _ => return Ok(Replaced::Unknown),
            },
        };
        if has_authority && !self.has_authority() {
            return Ok(Replaced::KitWithAuthority);
        }
        Ok(Replaced::OwnKit)
    }

    /// `salt` with its last 6 bytes replaced by a MAC, under the owner's secret, of the others, the
    /// ring and `has_authority`. By that an owner knows what its own kit holds even if the kit has
    /// an earlier passphrase. To others the salt is still random.
    fn marked(&self, mut salt: [u8; 16], has_authority: bool) -> Result<[u8; 16]> {
        let (nonce, mark) = salt.split_at_mut(10);
        let label: String = format!(
            "dhtfs-kit-salt-v1 {} {} {has_authority}",
            HEXLOWER.encode(nonce),
            self.credentials()?.ring().id()
        );
        mark.copy_from_slice(&SecretKey::from_seed(self.secret)?.derive(&label)[..6]);
        Ok(salt)
    }

    /// The kit as lines of text.
    pub fn seal(&self, passphrase: &[u8]) -> Result<String> {
        if passphrase.is_empty() {
            return Err(Error::EmptyPassphrase);
        }
        Self::seal_at(
            codec::encode(self),
            COST,
            self.marked(random()?, self.has_authority())?,
            passphrase,
        )
    }

    /// Seals `body`, whatever it is, at the lowest cost.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn seal_cheaply(body: Vec<u8>, passphrase: &[u8]) -> Result<String> {
        let cost = Cost {
            kibibytes: 8,
            passes: 1,
            lanes: 1,
        };
        Self::seal_at(body, cost, random()?, passphrase)
    }

    fn seal_at(mut body: Vec<u8>, cost: Cost, salt: [u8; 16], passphrase: &[u8]) -> Result<String> {
        let mut header = vec![VERSION];
        [cost.kibibytes, cost.passes, cost.lanes]
            .into_iter()
            .for_each(|n| header.put_u32_le(n));
        header.put_slice(&salt);
        let key = stretch(cost, &salt, passphrase).ok_or(Error::Seal)?;
        siv::seal(&key, &header, &mut body)?;
        let text = pasted::encode(PREFIX, &[header, body].concat());
        let lines = text.as_bytes().chunks(LINE_CHARACTERS);
        Ok(lines
            .map(|line| String::from_utf8_lossy(line) + "\n")
            .collect())
    }

    /// Reads a sealed kit. `passphrase` is asked for only once the text is known to be one.
    pub fn open<E: From<Error>>(
        text: &str,
        passphrase: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Self, E> {
        let bytes = pasted::decode(PREFIX, text).map_err(|error| match error {
            PasteError::Prefix => Error::BadKit {
                reason: "it is some other kind of file; if it is a document or an archive with a kit inside, copy the kit into a plain text file",
            },
            PasteError::Checksum => damaged(),
            PasteError::Several => Error::BadKit {
                reason: "it holds more than one; copy the one to use into a file of its own",
            },
        })?;
        let (cost, salt, sealed) = match bytes.split_first() {
            Some((&VERSION, rest)) => split(rest).ok_or_else(damaged)?,
            Some((&found, _)) => return Err(Error::UnknownKitFormat { found }.into()),
            None => return Err(damaged().into()),
        };
        if cost.kibibytes > MAX_COST.kibibytes
            || cost.passes > MAX_COST.passes
            || cost.lanes > MAX_COST.lanes
        {
            return Err(Error::BadKit {
                reason: "it asks for too much memory or time",
            }
            .into());
        }
        let header = &bytes[..bytes.len() - sealed.len()];
        let key = stretch(cost, salt, &passphrase()?).ok_or_else(damaged)?;
        let mut sealed = sealed.to_vec();
        let plain = siv::open(&key, header, &mut sealed).ok_or(Error::WrongPassphrase)?;
        Ok(codec::decode(plain).map_err(|_| damaged())?)
    }
}

/// Whether `text` is binary or has encoded data in it, such as a kit that lost its first line.
fn is_opaque(text: &str) -> bool {
    let is_binary =
        |c: char| c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace());
    let mut runs = text.split(|c: char| !c.is_ascii_alphanumeric());
    text.contains(is_binary) || runs.any(|run| run.len() >= MIN_ENCODED_CHARACTERS)
}

fn split(mut bytes: &[u8]) -> Option<(Cost, &[u8; 16], &[u8])> {
    let mut number = || bytes.try_get_u32_le().ok();
    let cost = Cost {
        kibibytes: number()?,
        passes: number()?,
        lanes: number()?,
    };
    let (salt, sealed) = bytes.split_first_chunk()?;
    Some((cost, salt, sealed))
}

fn stretch(cost: Cost, salt: &[u8], passphrase: &[u8]) -> Option<[u8; 32]> {
    let mut key = [0; 32];
    let params = Params::new(cost.kibibytes, cost.passes, cost.lanes, Some(key.len())).ok()?;
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
    // Keyboards and systems differ in how they compose an accented letter.
    let composed = str::from_utf8(passphrase).map(|text| text.nfc().collect::<String>());
    let passphrase = composed.as_ref().map_or(passphrase, String::as_bytes);
    argon2.hash_password_into(passphrase, salt, &mut key).ok()?;
    Some(key)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::memory::seeded;

    fn kit() -> RecoveryKit {
        RecoveryKit {
            secret: [1; 32],
            credentials: vec![2; 9],
            authority: None,
            members: Vec::new(),
        }
    }

    fn sealed() -> String {
        RecoveryKit::seal_cheaply(codec::encode(&kit()), b"right").unwrap()
    }

    fn open(text: &str, passphrase: &str) -> Result<RecoveryKit> {
        RecoveryKit::open(text, || Ok(passphrase.into()))
    }

    fn altered(alter: impl FnOnce(&mut Vec<u8>)) -> Result<RecoveryKit> {
        let mut bytes = pasted::decode(PREFIX, &sealed()).unwrap();
        alter(&mut bytes);
        open(&pasted::encode(PREFIX, &bytes), "right")
    }

    #[test]
    fn damage_a_wrong_passphrase_and_a_later_format_are_told_apart() {
        let text = sealed();
        assert!(open(&text.replace('\n', " \r\n"), "right").unwrap() == kit());
        assert!(matches!(open(&text, "wrong"), Err(Error::WrongPassphrase)));
        assert!(matches!(
            open(&text[..100], "right"),
            Err(Error::BadKit { .. })
        ));
        assert!(matches!(
            altered(|bytes| bytes[0] = 2),
            Err(Error::UnknownKitFormat { found: 2 })
        ));
        for cost in [4, 8, 12] {
            assert!(matches!(
                altered(|bytes| bytes[cost] = 0x7f),
                Err(Error::BadKit { .. })
            ));
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn an_altered_kit_never_opens(at: prop::sample::Index, flip in 1u8.., cut: bool) {
            let opened = altered(|bytes| match (at.index(bytes.len()), cut) {
                (at, true) => bytes.truncate(at),
                // A larger cost that is still allowed would only make the test slow.
                (at @ (2 | 3), false) => bytes[at + 2] ^= flip,
                (at, false) => bytes[at] ^= flip,
            });
            prop_assert!(opened.is_err());
        }
    }

    #[test]
    fn a_passphrase_opens_however_its_accents_are_composed() {
        let key = |passphrase: &[u8]| {
            let cost = Cost {
                kibibytes: 8,
                passes: 1,
                lanes: 1,
            };
            stretch(cost, &[0; 16], passphrase).unwrap()
        };
        assert_eq!(key("caf\u{e9}".as_bytes()), key("cafe\u{301}".as_bytes()));
        assert_ne!(key("caf\u{e9}".as_bytes()), key(b"cafe"));
        assert_ne!(key(b"caf\xe9"), key(b"caf\xe8"));
    }
}
