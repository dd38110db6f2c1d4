//! The owner's signature that turns a claim into a release.

use dhtfs_certs::{PublicKey, SecretKey, Signature};
use dhtfs_storage::{BlockId, Claim, ReleaseSignature};

const CONTEXT: &str = "dhtfs-release-v1";

/// Releases the claims of `device` on `block`, up to and including `number`.
pub fn sign_release(owner: &SecretKey, block: BlockId, device: [u8; 32], number: u64) -> Claim {
    let signature = owner.sign(CONTEXT, &statement(block, device, number));
    Claim {
        owner: owner.public().0,
        device,
        number,
        release: Some(ReleaseSignature(signature.0)),
    }
}

/// Whether `claim` is a release of `block` that its owner signed.
pub fn verify_release(block: BlockId, claim: &Claim) -> bool {
    claim.release.is_some_and(|signature| {
        let statement = statement(block, claim.device, claim.number);
        PublicKey(claim.owner).verify(CONTEXT, &statement, &Signature(signature.0))
    })
}

fn statement(block: BlockId, device: [u8; 32], number: u64) -> Vec<u8> {
    [&block.as_bytes()[..], &device, &number.to_le_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_cannot_be_stretched_or_moved() {
        let owner = SecretKey::generate().unwrap();
        let release = sign_release(&owner, BlockId::MIN, [1; 32], 5);
        assert!(verify_release(BlockId::MIN, &release));
        assert!(!verify_release(BlockId::MAX, &release));
        let alterations: [fn(&mut Claim); 4] = [
            |claim| claim.number += 1,
            |claim| claim.device = [2; 32],
            |claim| claim.owner = SecretKey::generate().unwrap().public().0,
            |claim| claim.release = None,
        ];
        for alter in alterations {
            let mut altered = release;
            alter(&mut altered);
            assert!(!verify_release(BlockId::MIN, &altered), "{altered:?}");
        }
    }
}
