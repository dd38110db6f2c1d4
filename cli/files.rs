//! What the commands on stored files share: a connected client, and asking before a removal.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;

use dhtfs_client::internal::{Browser, RecoveryKit};
use dhtfs_client::{AnyLink, Client, Selection, Version};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, size, version_line};
use crate::session::Session;
use crate::units::parse_size;

/// A [`Client`] with the session that it works through.
pub struct Files {
    client: Client,
    pub session: Session,
}

impl Files {
    pub fn new(context: &Context, session: Session) -> Self {
        let client = Client::new(context.home.root(), session.ring().clone());
        Self { client, session }
    }

    /// Connects. In a home that is in no ring, there is nothing to be found.
    pub fn open(context: &Context) -> Result<Self, Failure> {
        if context.home.credentials_unless_new()?.is_none() {
            let not_found = |failure| Failure {
                exit: Exit::NotFound,
                ..failure
            };
            context.home.credentials().map_err(not_found)?;
        }
        Ok(Self::new(context, Session::open(context)?))
    }

    /// Connects and looks up `source`. A mistyped link is refused before any waiting.
    pub fn open_at(context: &Context, source: &OsStr) -> Result<(Self, Selection), Failure> {
        AnyLink::split(source.as_bytes())?;
        let files = Self::open(context)?;
        let selection = files.find(source)?;
        Ok((files, selection))
    }

    /// The versions of `name`, or all of them, which in a new home are none.
    pub fn versions_in(context: &Context, name: Option<&OsStr>) -> Result<Vec<Version>, Failure> {
        if name.is_none() && context.home.credentials_unless_new()?.is_none() {
            let root = context.home.root();
            if RecoveryKit::has_owner(root)? {
                // An owner may have files in a ring that this home no longer knows the way to.
                context.home.credentials()?;
            }
            context.output.note(format!(
                "{root:?} is in no ring yet, so it has nothing stored"
            ));
            return Ok(Vec::new());
        }
        Ok(Self::open(context)?.versions(name)?)
    }
}

impl Deref for Files {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Reads bytes a second: a size, with or without `/s`.
pub fn parse_rate(text: &str) -> Result<NonZeroU64, String> {
    let size = parse_size(text.trim().trim_end_matches("/s"))?;
    NonZeroU64::new(size).ok_or_else(|| "a rate must be above zero".into())
}

/// Reads the size of a cache of blocks.
pub fn parse_cache(text: &str) -> Result<usize, String> {
    match usize::try_from(parse_size(text)?) {
        Ok(bytes @ Browser::MIN_CACHE_BYTES..) => Ok(bytes),
        _ => Err(format!(
            "a cache needs at least {}",
            size(Browser::MIN_CACHE_BYTES as u64)
        )),
    }
}

/// Shows a person at a terminal what is about to go, and asks. Scripts are not asked.
pub fn confirm_removal(versions: &[Version]) -> Result<(), Failure> {
    if versions.is_empty() || !io::stdin().is_terminal() {
        return Ok(());
    }
    let lines: String = versions
        .iter()
        .map(|version| version_line(version) + "\n")
        .collect();
    let mut answer = String::new();
    write!(
        io::stderr(),
        "{lines}Remove {}? [y/N] ",
        counted(versions.len() as u64, "version")
    )
    .and_then(|()| io::stdin().read_line(&mut answer))
    .map_err(|cause| Failure::other(format!("cannot ask for confirmation: {cause}; pass --yes")))?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::other("nothing was removed")),
    }
}
