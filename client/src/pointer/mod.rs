//! Pointers: the signed, numbered records that say what a published link leads to now.
//! `docs/format-catalog.md` specifies them.

mod follow;
mod link;

use dhtfs_certs::SecretKey;
use dhtfs_rpc::{Grant, Record};
use dhtfs_storage::{Block, BlockId};

pub(crate) use self::follow::Pointers;
pub use self::link::{AnyLink, PublishedLink};
use crate::content::{Link, LinkKind};
use crate::error::{Error, Result};
use crate::owner::Owner;
use crate::siv;

const VERSION: u8 = 1;
const EPOCH: u32 = 0;
const FILE: u8 = 0;
const DIRECTORY: u8 = 1;
const WITHDRAWN: u8 = 255;

/// What a label stood for at one time. The one with the highest number counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub number: u64,
    /// `None` withdraws the label.
    pub target: Option<Link>,
}

/// The keys of one label. Nothing in them shows the owner, the label or any other label's keys.
pub(crate) struct LabelKeys {
    signing: SecretKey,
    pub link: PublishedLink,
}

impl LabelKeys {
    pub fn new(owner: &Owner, label: &str) -> Result<Self> {
        let secret = SecretKey::from_seed(owner.secret()?)?;
        let derive = |purpose| secret.derive(&format!("{purpose}\0{label}"));
        let signing = SecretKey::from_seed(derive("dhtfs-label-signing-v1"))?;
        let link = PublishedLink {
            signer: signing.public(),
            key: derive("dhtfs-label-sealing-v1"),
        };
        Ok(Self { signing, link })
    }

    pub fn sign(&self, pointer: Pointer) -> Result<Block> {
        self.seal(pointer.encode())
    }

    fn seal(&self, mut plain: Vec<u8>) -> Result<Block> {
        siv::seal(&self.link.key, &self.link.signer.0, &mut plain)?;
        let record = Record {
            grant: Grant::new(&self.signing, self.signing.public(), 0),
            epoch: EPOCH,
            payload: plain.into(),
        };
        Ok(record.sign(&self.signing))
    }
}

impl Pointer {
    /// Reads a record. `None` unless it was signed and sealed for `link`.
    fn open(link: &PublishedLink, block: &Block) -> Result<Option<Self>> {
        let is_for_link = |record: &Record| record.grant.owner == link.signer;
        let Some(record) = Record::verify(block).filter(is_for_link) else {
            return Ok(None);
        };
        if record.epoch != EPOCH {
            let found = record.epoch.try_into().unwrap_or(u8::MAX);
            return Err(unknown(block.id(), "pointer epoch", found));
        }
        let mut sealed = record.payload.to_vec();
        let plain = siv::open(&link.key, &link.signer.0, &mut sealed);
        plain
            .map(|plain| Self::decode(block.id(), plain))
            .transpose()
    }

    /// Always of one length, so that nodes cannot tell a withdrawal.
    pub fn encode(&self) -> Vec<u8> {
        let (kind, root, key) = match self.target {
            Some(Link {
                kind: LinkKind::File,
                root,
                key,
            }) => (FILE, root, key),
            Some(Link { root, key, .. }) => (DIRECTORY, root, key),
            None => (WITHDRAWN, BlockId::MIN, [0; 32]),
        };
        let number = self.number.to_le_bytes();
        [&[VERSION, kind][..], &number, root.as_bytes(), &key].concat()
    }

    pub fn decode(id: BlockId, plain: &[u8]) -> Result<Self> {
        let reason = "it is not a pointer";
        let (kind, rest) = match *plain {
            [VERSION, FILE, ref rest @ ..] => (Some(LinkKind::File), rest),
            [VERSION, DIRECTORY, ref rest @ ..] => (Some(LinkKind::Directory), rest),
            [VERSION, WITHDRAWN, ref rest @ ..] => (None, rest),
            [VERSION, kind, ..] => return Err(unknown(id, "pointer kind", kind)),
            [version, _, ..] => return Err(unknown(id, "pointer version", version)),
            _ => return Err(Error::Malformed { id, reason }),
        };
        let fields = rest.split_first_chunk();
        let Some((number, (&[root, key], []))) = fields.map(|(n, rest)| (n, rest.as_chunks()))
        else {
            return Err(Error::Malformed { id, reason });
        };
        let root = BlockId::from_bytes(root);
        Ok(Self {
            number: u64::from_le_bytes(*number),
            target: kind.map(|kind| Link { kind, root, key }),
        })
    }
}

fn unknown(id: BlockId, what: &'static str, found: u8) -> Error {
    Error::UnknownFormat { id, what, found }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::memory::seeded;

    pub fn keys(label: &str) -> LabelKeys {
        LabelKeys::new(&Owner::new([7; 32]).unwrap(), label).unwrap()
    }

    pub fn pointer(number: u64, target: u8) -> Pointer {
        let kind = LinkKind::Directory;
        let key = [target; 32];
        let root = BlockId::from_bytes(key);
        let target = Some(Link { kind, root, key });
        Pointer { number, target }
    }

    #[test]
    fn the_documented_vectors_hold() {
        let site = keys("site");
        let id = site.sign(pointer(1, 9)).unwrap().id();
        assert_eq!(
            site.link.to_string(),
            "dhtfs:aebbgvbsa7iukqp7xrngirlx2ue3r7u4yclec7kv3jts55m55kg2yhsgaaetwfnmtge52kupph63s2fan7ar3l4eefmymetjpzdddwqkkde4xcgi"
        );
        assert_eq!(
            id.to_string(),
            "fe65aedb59ad030e13bc3705a00a547908260fcf22d33b2d2ecee00fdae852bf"
        );
    }

    #[test]
    fn only_its_own_link_opens_a_pointer() {
        let site = keys("site");
        let other = keys("other");
        let block = site.sign(pointer(3, 9)).unwrap();
        let open = |link| Pointer::open(&link, &block).unwrap();
        assert_eq!(open(site.link), Some(pointer(3, 9)));
        assert_eq!(open(other.link), None);
        let key = other.link.key;
        assert_eq!(open(PublishedLink { key, ..site.link }), None);
        assert!(!block.bytes().windows(8).any(|bytes| bytes == [9; 8]));
    }

    #[test]
    fn what_a_link_carries_cannot_sign() {
        let link = keys("site").link;
        for seed in [link.key, link.signer.0] {
            let signing = SecretKey::from_seed(seed).unwrap();
            let forged = LabelKeys { signing, link }.sign(pointer(9, 1)).unwrap();
            assert_eq!(Pointer::open(&link, &forged).unwrap(), None);
        }
    }

    #[test]
    fn a_later_format_is_refused_by_name() {
        let site = keys("site");
        let error = Pointer::open(&site.link, &site.seal(vec![2; 74]).unwrap()).unwrap_err();
        assert!(error.to_string().contains("pointer version 2"), "{error}");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_bytes_are_refused_or_read_as_written(
            kind in prop::sample::select(&[FILE, DIRECTORY, 2][..]),
            rest in prop::collection::vec(any::<u8>(), 70..75),
        ) {
            let plain = [&[VERSION, kind][..], &rest].concat();
            match Pointer::decode(BlockId::MIN, &plain) {
                Ok(pointer) => prop_assert_eq!(pointer.encode(), plain),
                Err(_) => prop_assert!(kind == 2 || rest.len() != 72),
            }
        }
    }
}
