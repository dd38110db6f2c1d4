//! The owner's signature that turns a claim into a release.

use dhtfs_certs::{PublicKey, SecretKey, Signature, SignatureBatch};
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
    verify_releases(&[(block, *claim)])
}

/// The block of the first of `releases` that is none, or that its owner did not sign.
pub fn find_forged_release(releases: &[(BlockId, Claim)]) -> Option<BlockId> {
    if verify_releases(releases) {
        return None;
    }
    let mut blocks = releases.iter();
    blocks.find_map(|(block, claim)| (!verify_release(*block, claim)).then_some(*block))
}

fn verify_releases(releases: &[(BlockId, Claim)]) -> bool {
    let mut batch: SignatureBatch = SignatureBatch::default();
    for (block, claim) in releases {
        let Some(ReleaseSignature(signature)) = claim.release else {
            return false;
        };
        let statement: Vec<u8> = statement(*block, claim.device, claim.number);
        batch.push(
            PublicKey(claim.owner),
            CONTEXT,
            &statement,
            &Signature(signature),
        );
    }
    batch.verify()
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
            let genuine = (BlockId::MAX, sign_release(&owner, BlockId::MAX, [1; 32], 5));
            assert_eq!(find_forged_release(&[genuine, genuine]), None);
            let mixed = [genuine, (BlockId::MIN, altered), genuine];
            assert_eq!(find_forged_release(&mixed), Some(BlockId::MIN));
        }
    }
}
