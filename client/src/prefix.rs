//! Finding a node, member or device by the first digits of its id.

use std::fmt::Display;

/// With fewer, a slip of the finger could name an id.
pub const MIN_PREFIX_DIGITS: usize = 4;

/// Why a prefix names no id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoMatch {
    /// No id starts with it.
    Unknown,
    /// Several do, or it has fewer than [`MIN_PREFIX_DIGITS`].
    Ambiguous,
}

/// The one of `ids` whose hex digits start with `prefix`, in either case.
pub fn find_by_prefix<T: Display>(
    ids: impl IntoIterator<Item = T>,
    prefix: &str,
) -> Result<T, NoMatch> {
    let digits: String = prefix.trim().to_ascii_lowercase();
    let mut found = ids
        .into_iter()
        .filter(|id| id.to_string().starts_with(&digits));
    let first: T = found.next().ok_or(NoMatch::Unknown)?;
    if found.next().is_some() || digits.len() < MIN_PREFIX_DIGITS {
        return Err(NoMatch::Ambiguous);
    }
    Ok(first)
}
