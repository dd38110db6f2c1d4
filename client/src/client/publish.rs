//! Publishing under a label, and following a published link.
//!
//! A publication is first a version under a hidden name, which claims its target and keeps it from
//! prune. Then the pointer moves, and only then are the earlier publications removed. So at
//! whatever point the process dies, what the link leads to is kept.

use jiff::Timestamp;

use super::attempt::{Attempt, Purpose, TRIES};
use super::{Client, Selection, UploadOptions};
use crate::blocks::Progress;
use crate::catalog::{PUBLICATION, RootMetadata, Upload, Version, check_name};
use crate::content::Link;
use crate::error::{Error, Result};
use crate::pointer::{AnyLink, LabelKeys, Pointer, Pointers, PublishedLink};
use crate::tree;

/// A label and what it stands for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Publication {
    /// The label, which only the owner sees.
    pub label: String,
    /// The link that follows the label.
    pub link: PublishedLink,
    /// Its place among the label's publications and withdrawals, from 1.
    pub number: u64,
    /// What it leads to.
    pub target: Link,
    /// The total size of the target's files.
    pub bytes: u64,
    /// When it was made, by the clock of its device.
    pub time: Timestamp,
}

/// An acknowledged publication.
#[derive(Debug)]
#[non_exhaustive]
pub struct Published {
    /// What was published.
    pub publication: Publication,
    /// The fewest nodes that have any one part of the target on disk.
    pub copies: usize,
}

/// Refuses a label that a name could not be either.
pub fn check_label(label: &str) -> Result<()> {
    check_name(label.as_ref()).map_err(|error| match error {
        Error::BadName { reason, .. } => Error::BadLabel { reason },
        error => error,
    })
}

impl Client {
    /// Claims all that `selection` reaches, whoever stored it, and moves the label's link there.
    pub fn publish(
        &self,
        label: &str,
        selection: &Selection,
        progress: &dyn Progress,
    ) -> Result<Published> {
        check_label(label)?;
        let content = self.stat(selection)?.content;
        let owner = &self.catalog_or_create()?.owner;
        let keys = LabelKeys::new(owner, label)?;
        let name = hidden_name(label);
        let pointers = Pointers::new(&self.home, &self.ring, keys.link);
        let last = last_pointer(&pointers)?.map_or(0, |pointer| pointer.number);

        let options = UploadOptions::default();
        let source = self.ring.source();
        let mut claim = |attempt: &Attempt| {
            let began = crate::environment::now();
            let totals = content.totals();
            let link = tree::adopt(
                &source,
                &content,
                &owner.convergence(),
                &attempt.sink,
                progress,
            )?;
            let upload = Upload {
                number: attempt.open_upload.number,
                name: name.clone().into_bytes(),
                counter: last.saturating_add(1),
                link,
                root_metadata: RootMetadata::None,
                bytes: totals.bytes,
                files: totals.files,
                skipped: 0,
                seconds: began.as_second(),
                nanos: began.subsec_nanosecond().unsigned_abs(),
                host: options.host(),
                path: Vec::new(),
                knows_format_2: true,
            };
            Ok(upload.into())
        };
        let uploaded = self.add_version(TRIES, Purpose::Publication, &options, &mut claim)?;
        let version = uploaded.version;
        let copies = uploaded.copies;
        let pointer = Pointer {
            number: version.counter(),
            target: Some(version.link()),
        };
        pointers.put(keys.sign(pointer)?)?;
        if let Err(cause) = self.remove_before(label, pointer.number) {
            self.ring.warn(
                &cause.within("the label's earlier target is kept until it is next published"),
            );
        }
        if pointers
            .find()
            .is_ok_and(|found| found.highest != Some(pointer))
        {
            self.ring.warn(&Error::LabelOvertaken);
        }
        let publication = publication(label, keys.link, &version);
        Ok(Published {
            publication,
            copies,
        })
    }

    /// Has the label's link lead nowhere until it is published again, and lets go of its target.
    pub fn withdraw(&self, label: &str) -> Result<()> {
        check_label(label)?;
        let no_such_label = || Error::NoSuchLabel {
            label: label.into(),
        };
        let owner = &self.catalog()?.ok_or_else(no_such_label)?.owner;
        let keys = LabelKeys::new(owner, label)?;
        let name = hidden_name(label);
        let pointers = Pointers::new(&self.home, &self.ring, keys.link);
        let last = last_pointer(&pointers)?;
        let view = self.view()?;
        if last.is_none_or(|pointer| pointer.target.is_none())
            && view.index.shown_of(name.as_bytes()).is_empty()
        {
            return Err(view.doubt(no_such_label()));
        }
        let last = last.map_or(0, |pointer| pointer.number);
        let number = last
            .max(view.index.last_counter(name.as_bytes()))
            .saturating_add(1);
        drop(view);
        pointers.put(keys.sign(Pointer {
            number,
            target: None,
        })?)?;
        self.remove_before(label, number)
    }

    /// What each of the owner's labels points at now, by label.
    pub fn publications(&self) -> Result<Vec<Publication>> {
        let Some(catalog) = self.catalog()? else {
            return Ok(Vec::new());
        };
        let kept: Vec<Version> = self.view()?.index.publications().collect();
        let mut publications = Vec::new();
        for versions in kept.chunk_by(|a, b| a.name() == b.name()) {
            let label = String::from_utf8_lossy(&versions[0].upload.name[1..]);
            let link = LabelKeys::new(&catalog.owner, &label)?.link;
            let pointer = self.highest_pointer(link)?;
            let is_current = |version: &&Version| {
                let number = version.counter();
                let target = Some(version.link());
                pointer == Some(Pointer { number, target })
            };
            match versions.iter().find(is_current) {
                Some(version) => publications.push(publication(&label, link, version)),
                None => self.ring.warn(&Error::LabelUnfinished {
                    label: label.into(),
                }),
            }
        }
        Ok(publications)
    }

    /// What `link` leads to now. A published link never leads this home to an earlier
    /// publication than one that it has seen.
    pub fn follow(&self, link: AnyLink) -> Result<Link> {
        match link {
            AnyLink::Fixed(link) => Ok(link),
            AnyLink::Published(link) => {
                let pointer = self.highest_pointer(link)?.ok_or(Error::NotPublished)?;
                pointer.target.ok_or(Error::Withdrawn)
            }
        }
    }

    fn highest_pointer(&self, link: PublishedLink) -> Result<Option<Pointer>> {
        let found = Pointers::new(&self.home, &self.ring, link).find()?;
        match (found.highest, found.is_partial) {
            (None, true) => return Err(Error::PointerUnreachable),
            (Some(Pointer { number, .. }), true) => {
                self.ring.warn(&Error::PointerMayBeStale { number })
            }
            (_, false) => {}
        }
        Ok(found.highest)
    }

    fn remove_before(&self, label: &str, number: u64) -> Result<()> {
        let mut earlier = self.view()?.index.shown_of(hidden_name(label).as_bytes());
        earlier.retain(|version| version.counter() < number);
        if earlier.is_empty() {
            Ok(())
        } else {
            self.remove(&earlier)
        }
    }
}

/// The pointer that a new one must outnumber. With a guess, a node that came back could undo it.
fn last_pointer(pointers: &Pointers) -> Result<Option<Pointer>> {
    match pointers.find()? {
        found if found.lacks_majority => Err(Error::LabelUnreachable),
        found => Ok(found.highest),
    }
}

fn hidden_name(label: &str) -> String {
    format!("{}{label}", char::from(PUBLICATION))
}

fn publication(label: &str, link: PublishedLink, version: &Version) -> Publication {
    Publication {
        label: label.into(),
        link,
        number: version.counter(),
        target: version.link(),
        bytes: version.bytes(),
        time: version.time(),
    }
}
