//! The recovery kit: all that a bare machine needs. This file gathers it from a home and installs it
//! in another; [`text`] seals it under a passphrase, and [`lock`] locks a home with it.

mod lock;
mod text;

use std::path::Path;

use dhtfs_certs::{
    Authority, Credentials, Keyring, KeyringError, PublicKey, Role, SecretKey,
    UnreadableCredentials,
};
use dhtfs_chord::Member;
use dhtfs_home::Home;
use dhtfs_rpc::{load_state, save_state, verify_member};
use serde::{Deserialize, Serialize};

#[cfg(any(test, fuzzing))]
pub(crate) use self::text::PREFIX;
pub use self::text::Replaced;
use crate::error::{Error, Result};
use crate::owner::Owner;

/// The most nodes that a kit lists. Any one that still answers leads to the rest.
const MAX_MEMBERS: usize = 64;

/// An owner's secret with the means to reach its ring. It has no node's key and no device's.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoveryKit {
    secret: [u8; 32],
    credentials: Vec<u8>,
    authority: Option<[u8; 32]>,
    members: Vec<Member>,
}

/// What an import did about a home's place in a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    /// The home was in none, and is now a client of the kit's ring.
    Client,
    /// The home was in none, and now keeps the authority of the kit's ring.
    Keeper,
    /// The home was in the kit's ring already.
    Same,
    /// The home is in another ring, and stays there.
    Other,
}

impl RecoveryKit {
    /// Whether `home` has an owner yet. [`gather`](Self::gather) makes one if it never had any,
    /// and both fail if the home has lost its owner.
    pub fn has_owner(home: &Path) -> Result<bool> {
        Ok(Owner::load(home)?.is_some())
    }

    /// Gives a new owner to a `home` that has lost its own. One that has an owner keeps it.
    pub fn renew_owner(home: &Path) -> Result<()> {
        Owner::create(home).map(drop)
    }

    /// Whether `home` has an owner that is not this kit's.
    pub fn conflicts_with(&self, home: &Path) -> Result<bool> {
        let own: PublicKey = self.owner()?.public();
        Ok(Owner::read(home)?.is_some_and(|owner| owner.public() != own))
    }

    /// The kit of `home`, whose ring is to be found through `members`. A locked home takes the keys
    /// that it lacks from an `earlier` kit.
    pub fn gather(home: &Path, mut members: Vec<Member>, earlier: Option<&Self>) -> Result<Self> {
        let keyring = keyring(home);
        let credentials = keyring
            .credentials()?
            .ok_or(Error::NoRing { home: home.into() })?;
        members.truncate(MAX_MEMBERS);
        let owner: Owner = match earlier {
            Some(kit) => kit.lend_to(home)?,
            None => Owner::load_or_create(home)?,
        };
        let lent: Option<Authority> =
            earlier.map_or(Ok(None), |kit| kit.authority_of(&credentials))?;
        Ok(Self {
            secret: owner.secret()?,
            credentials: credentials
                .for_recovery()
                .map_err(KeyringError::from)?
                .to_bytes(),
            authority: (keyring.authority()?.or(lent)).map(|authority| *authority.key().seed()),
            members,
        })
    }

    /// Gives `home` the kit's owner and, if it is in no ring, a way into the kit's. It refuses a
    /// home that has another owner, and may be repeated.
    pub fn install(&self, home: &Path) -> Result<Membership> {
        self.credentials()?;
        Owner::import(home, self.secret)?;
        self.join(home, true)
    }

    /// Gives a `home` that is in no ring a way into the kit's. Only a home that `keeps_authority` gets
    /// that key.
    fn join(&self, home: &Path, keeps_authority: bool) -> Result<Membership> {
        let credentials = self.credentials()?;
        let keyring = keyring(home);
        let _lock = keyring.lock()?;
        let own = keyring.credentials()?;
        let ring = own.as_ref().map(Credentials::ring);
        if ring.is_some_and(|ring| ring != credentials.ring()) {
            return Ok(Membership::Other);
        }
        // The peers go first: credentials mark the home as a member, which must know some.
        let path = Home::at(home).paths().peers;
        let mut peers: Vec<Member> = ring
            .and(load_state(&path).ok().flatten())
            .unwrap_or_default();
        for member in self.members.iter().filter(|member| verify_member(member)) {
            if peers
                .iter()
                .all(|peer| peer.id != member.id || peer.version < member.version)
            {
                peers.retain(|peer| peer.id != member.id);
                peers.push(member.clone());
            }
        }
        save_state(&path, &peers)?;
        match (ring, self.authority) {
            (Some(_), Some(seed))
                if keeps_authority && own.is_some_and(|own| own.role() == Role::Admin) =>
            {
                if let Ok(None) | Err(KeyringError::DamagedAuthority(_)) = keyring.authority() {
                    keyring.restore_authority(&Authority::new(SecretKey::from_seed(seed)?))?;
                }
                Ok(Membership::Same)
            }
            (Some(_), _) => Ok(Membership::Same),
            (None, Some(seed)) if !keeps_authority => {
                let authority: Authority = Authority::new(SecretKey::from_seed(seed)?);
                let issued = Credentials::issue(&authority, Role::Admin, credentials.copies());
                keyring.save(&issued.map_err(KeyringError::from)?)?;
                Ok(Membership::Client)
            }
            (None, Some(seed)) => {
                keyring.keep(
                    &Authority::new(SecretKey::from_seed(seed)?),
                    credentials.copies(),
                )?;
                Ok(Membership::Keeper)
            }
            (None, None) => Ok(keyring.save(&credentials).map(|()| Membership::Client)?),
        }
    }

    /// What lets its holder speak to the ring as a client.
    pub fn credentials(&self) -> Result<Credentials> {
        Credentials::from_bytes(&self.credentials).map_err(|cause| match cause {
            UnreadableCredentials::Version(found) => Error::UnknownKitFormat { found },
            UnreadableCredentials::Damaged => damaged(),
        })
    }

    /// Adds nodes that have joined or moved since the kit was made.
    pub fn add_members(&mut self, members: Vec<Member>) {
        self.members.extend(members);
    }

    /// The nodes through which the kit finds its ring.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// Drops the kit's nodes, so that an import tells a home of none.
    pub fn forget_members(&mut self) {
        self.members.clear();
    }

    /// Whether the kit can admit members to the ring.
    pub fn has_authority(&self) -> bool {
        self.authority.is_some()
    }
}

fn keyring(home: &Path) -> Keyring {
    Home::at(home).keyring()
}

fn damaged() -> Error {
    Error::BadKit {
        reason: "it is altered or cut short, or has other words among its lines",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_import_clones_no_node_and_replaces_no_membership() {
        let [founder, member, bare, other_bare, stranger] =
            [(); 5].map(|()| tempfile::tempdir().unwrap());
        let founded = keyring(founder.path()).found(3).unwrap();
        let authority = keyring(founder.path()).authority().unwrap().unwrap();
        let node = Credentials::issue(&authority, Role::Node, 3).unwrap();
        keyring(member.path()).save(&node).unwrap();
        let foreign = keyring(stranger.path()).found(3).unwrap();
        let install = |kit: &RecoveryKit, home: &Path| {
            let membership = kit.install(home).unwrap();
            assert_eq!(
                Owner::load(home).unwrap().unwrap().secret().unwrap(),
                kit.secret
            );
            (membership, keyring(home).credentials().unwrap().unwrap())
        };

        let kit = RecoveryKit::gather(founder.path(), Vec::new(), None).unwrap();
        let (membership, keeper) = install(&kit, bare.path());
        assert_eq!(
            (membership, keeper.ring()),
            (Membership::Keeper, founded.ring())
        );
        assert_ne!(keeper.id(), founded.id());
        let (membership, kept) = install(&kit, member.path());
        assert_eq!((membership, kept.id()), (Membership::Same, node.id()));
        let (membership, kept) = install(&kit, stranger.path());
        assert_eq!((membership, kept.id()), (Membership::Other, foreign.id()));

        let kit = RecoveryKit::gather(member.path(), Vec::new(), None).unwrap();
        let (membership, client) = install(&kit, other_bare.path());
        assert_eq!(
            (membership, client.role()),
            (Membership::Client, Role::Client)
        );
        assert_ne!(client.id(), node.id());
    }
}
