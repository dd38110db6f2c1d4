//! Published links, and text that may be a link of either sort.

use std::fmt;

use dhtfs_certs::PublicKey;

use crate::content::link::{self, Link};
use crate::error::{Error, Result};

/// Leads to whatever was last published under one label. It can read, and cannot publish.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublishedLink {
    pub(super) signer: PublicKey,
    pub(super) key: [u8; 32],
}

/// A link as a user gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AnyLink {
    /// It always leads to the same bytes.
    Fixed(Link),
    /// Its owner can move it.
    Published(PublishedLink),
}

impl AnyLink {
    /// Splits `LINK[/path]`, which may have a note around it, into the link and the path. `None`
    /// means that there is no link; an error, that the link is mistyped.
    pub fn split(source: &[u8]) -> Result<Option<(Self, &[u8])>> {
        let Some((body, path)) = link::split(source)? else {
            return Ok(None);
        };
        let link = match &body[..] {
            [link::VERSION, link::PUBLISHED, rest @ ..] => {
                let (&[signer, key], []) = rest.as_chunks() else {
                    let reason = "its length is wrong";
                    return Err(Error::MistypedLink { reason });
                };
                let signer = PublicKey(signer);
                Self::Published(PublishedLink { signer, key })
            }
            body => Self::Fixed(Link::from_body(body)?),
        };
        Ok(Some((link, path)))
    }
}

impl fmt::Display for PublishedLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        link::spell(f, link::PUBLISHED, &self.signer.0, &self.key)
    }
}

/// Leaves out the key, so that a link in a log grants nothing.
impl fmt::Debug for PublishedLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublishedLink({})", self.signer.id())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pointer::tests::keys;

    #[test]
    fn a_published_link_survives_pasting_and_shows_typos() {
        let link = keys("site").link;
        let pasted = format!(" \"{}\"/a b", link.to_string().to_uppercase());
        let split = AnyLink::split(pasted.as_bytes()).unwrap();
        assert_eq!(split, Some((AnyLink::Published(link), &b"a b"[..])));
        let short = &link.to_string()[..100];
        let error = AnyLink::split(short.as_bytes());
        assert!(matches!(error, Err(Error::MistypedLink { .. })));
        let error = link.to_string().parse::<Link>();
        assert!(matches!(error, Err(Error::NotAFixedLink)));
    }
}
