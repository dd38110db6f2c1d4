//! Names, and what `NAME[@VERSION][/path]` picks from the catalog.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::index::Index;
use super::version::Version;
use crate::error::{Error, Result};
use crate::pointer::AnyLink;

/// As for a file, so that every name can be one.
const MAX_NAME_BYTES: usize = 255;

/// Refuses a name that could not be addressed or restored under itself.
pub fn check_name(name: &OsStr) -> Result<()> {
    let bytes = name.as_bytes();
    let reason = match bytes {
        b"" => "it is empty",
        b"." | b".." => "it is reserved",
        _ if bytes.contains(&b'/') => "a '/' would start a path inside it",
        _ if bytes.contains(&0) => "it has a zero byte",
        _ if bytes.len() > MAX_NAME_BYTES => "it is longer than 255 bytes",
        _ if !matches!(AnyLink::split(bytes), Ok(None)) => "it looks like a link",
        _ => return Ok(()),
    };
    Err(Error::BadName {
        name: name.into(),
        reason,
    })
}

impl Index {
    /// The version that `NAME[@VERSION][/path]` means, and the path. A name that contains `@`
    /// is taken whole where it exists.
    pub fn find<'a>(&self, source: &'a [u8]) -> Result<(Version, &'a [u8])> {
        let mut parts = source.splitn(2, |&byte| byte == b'/');
        let head = parts.next().unwrap_or_default();
        let version = match self.shown_of(head).pop() {
            Some(newest) => newest,
            None if matches!(head, b"" | b"." | b"..") && head != source => {
                return Err(Error::PathForName);
            }
            None => self.find_labelled(head)?,
        };
        Ok((version, parts.next().unwrap_or_default()))
    }

    /// Why `found`, which [`find`](Self::find) gave for `source`, may not be what the user expects.
    pub fn caveats(&self, source: &[u8], found: &Version) -> Vec<Error> {
        let title = found.title();
        let mut caveats: Vec<Error> = Vec::new();
        if found.void {
            caveats.push(Error::VoidVersion {
                title: title.clone(),
            });
        }
        let name: &[u8] = found.name().as_bytes();
        let head: &[u8] = source
            .split(|&byte| byte == b'/')
            .next()
            .unwrap_or_default();
        if !matches!(head.strip_prefix(name), Some(b"" | b"@latest")) {
            return caveats;
        }
        let series = found.series();
        let (same, others): (Vec<Version>, Vec<Version>) = self
            .shown_of(name)
            .into_iter()
            .partition(|it| it.series() == series);
        if !others.is_empty() {
            caveats.push(Error::SharedName {
                title: title.clone(),
                host: found.host().to_owned(),
                path: found.path().map(Path::to_owned),
            });
        }
        if let Some(other) = outranked(&same).map(Version::title) {
            caveats.push(Error::MayNotBeNewest { title, other });
        }
        caveats
    }

    /// The versions that `NAME`, `NAME@all` or `NAME@VERSION` means to `rm`, which never guesses.
    pub fn select(&self, target: &[u8]) -> Result<Vec<Version>> {
        let target = target.strip_suffix(b"/").unwrap_or(target);
        if target.contains(&b'/') || !matches!(AnyLink::split(target), Ok(None)) {
            return Err(Error::NotRemovable);
        }
        let labelled = match target.strip_suffix(b"@all").map(|name| self.shown_of(name)) {
            Some(all) if !all.is_empty() => Ok(all),
            _ => self.find_labelled(target).map(|version| vec![version]),
        };
        match (self.shown_of(target), labelled) {
            (named, labelled) if named.is_empty() => labelled,
            (named, Err(Error::NoSuchName { .. } | Error::NoSuchVersion { .. })) => Ok(named),
            _ => Err(Error::NameOrVersion {
                target: owned(target),
            }),
        }
    }

    fn find_labelled(&self, text: &[u8]) -> Result<Version> {
        let no_such_name = || Error::NoSuchName { name: owned(text) };
        let at = text
            .iter()
            .rposition(|&byte| byte == b'@')
            .ok_or_else(no_such_name)?;
        let name = &text[..at];
        let label = String::from_utf8_lossy(&text[at + 1..]);
        let mut versions = self.shown_of(name);
        let newest = versions.last().ok_or_else(no_such_name)?;
        if label == "latest" {
            return Ok(newest.clone());
        }
        let (counter, tag) = match label.split_once('-') {
            Some((counter, tag)) => (counter.parse(), Some(tag)),
            None => (label.parse(), None),
        };
        versions.retain(|version| {
            Ok(version.counter()) == counter
                && tag.is_none_or(|tag| tag.eq_ignore_ascii_case(&version.tag()))
        });
        let name = owned(name);
        match &versions[..] {
            [] => Err(Error::NoSuchVersion {
                name,
                label: label.into(),
            }),
            [version] => Ok(version.clone()),
            tied => {
                let labels = tied.iter().map(Version::label).collect();
                Err(Error::TiedVersions { name, labels })
            }
        }
    }
}

/// A version of `series` that may be its newest although others are ranked above it: it is forked,
/// they are all from other devices, and its clock is ahead of theirs.
fn outranked(series: &[Version]) -> Option<&Version> {
    let may_be_newest = |&at: &usize| {
        let version: &Version = &series[at];
        let is_older = |it: &Version| it.device != version.device && it.time() < version.time();
        version.forked && series[at + 1..].iter().all(is_older)
    };
    let at = (0..series.len().saturating_sub(1)).rfind(may_be_newest)?;
    series.get(at)
}

fn owned(bytes: &[u8]) -> OsString {
    OsStr::from_bytes(bytes).to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::catalog::index::tests::{id, index_of, version};
    use crate::content::memory::seeded;

    fn index() -> Index {
        let names: [(&[u8], u64); 7] = [
            (b"a", 1),
            (b"a", 2),
            (b"a@1", 1),
            (b"me@host", 1),
            (b"\xff\n\\", 1),
            (b"tied", 1),
            (b"tied", 1),
        ];
        index_of(names.map(|(name, counter)| version(name, counter, 1)))
    }

    #[test]
    fn every_version_of_every_name_is_addressable() {
        let index = index();
        let cases: [(&[u8], u8, &[u8]); 10] = [
            (b"a", 1, b""),
            (b"a@latest/x@2/y", 1, b"x@2/y"),
            (b"a@01", 0, b""),
            (b"a@1", 2, b""),
            (b"a@1@1/", 2, b""),
            (b"me@host/x", 3, b"x"),
            (b"\xff\n\\@1/\xfe", 4, b"\xfe"),
            (b"tied", 6, b""),
            (b"tied@1-05050505", 5, b""),
            (b"tied@1-06060606", 6, b""),
        ];
        for (source, record, path) in cases {
            let (version, inside) = index.find(source).unwrap();
            assert_eq!(
                (version.id(), inside),
                (id(record), path),
                "{:?}",
                owned(source)
            );
        }
        assert!(matches!(
            index.find(b"tied@1"),
            Err(Error::TiedVersions { .. })
        ));
        assert!(matches!(
            index.find(b"a@3"),
            Err(Error::NoSuchVersion { .. })
        ));
        assert!(matches!(
            index.find(b"\xfe\n\\"),
            Err(Error::NoSuchName { .. })
        ));
    }

    #[test]
    fn a_removal_that_could_mean_two_things_is_refused() {
        let index = index();
        let ids = |target: &[u8]| -> Vec<_> {
            index
                .select(target)
                .unwrap()
                .iter()
                .map(Version::id)
                .collect()
        };
        assert_eq!(ids(b"a"), [id(0), id(1)]);
        assert_eq!(ids(b"a@01"), [id(0)]);
        assert_eq!(ids(b"a@1@all"), [id(2)]);
        assert_eq!(ids(b"me@host/"), [id(3)]);
        assert!(matches!(
            index.select(b"a@1"),
            Err(Error::NameOrVersion { .. })
        ));
        assert!(matches!(index.select(b"a/file"), Err(Error::NotRemovable)));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_accepted_name_finds_itself(name in prop::collection::vec(prop::sample::select(&b"@/.1a-\n\xff\0"[..]), 0..6)) {
            if check_name(OsStr::from_bytes(&name)).is_ok() {
                let index = index_of([version(&name, 1, 1)]);
                for source in [name.clone(), [&name[..], b"@1"].concat()] {
                    prop_assert_eq!(index.find(&source).unwrap().0.id(), id(0));
                }
            }
        }
    }
}
