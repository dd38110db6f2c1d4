//! The names that paths get when the user gives none.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};

/// The base name of each path. Different paths that share one get as many of their parents as
/// tells them apart: `a/docs` and `b/docs` become `a-docs` and `b-docs`.
pub fn default_names(paths: &[impl AsRef<Path>]) -> Result<Vec<OsString>> {
    let paths = paths.iter().map(|path| absolute(path.as_ref()));
    let paths: Vec<PathBuf> = paths.collect::<Result<_>>()?;
    let mut depths = vec![1; paths.len()];
    loop {
        let named = paths.iter().zip(&depths);
        let names: Vec<OsString> = named.map(|(path, depth)| name(path, *depth)).collect();
        let clashes =
            |&a: &usize| (0..paths.len()).any(|b| names[a] == names[b] && paths[a] != paths[b]);
        let clashing: Vec<usize> = (0..paths.len()).filter(clashes).collect();
        let Some(&first) = clashing.first() else {
            return Ok(names);
        };
        if clashing
            .iter()
            .all(|&at| depths[at] >= parts(&paths[at]).count())
        {
            let reason = "two of the paths would get it";
            return Err(Error::BadName {
                name: names[first].clone(),
                reason,
            });
        }
        clashing.into_iter().for_each(|at| depths[at] += 1);
    }
}

/// Whether [`default_names`] can give the name `given` to the absolute `path`.
pub(super) fn is_default_name(given: &OsStr, path: &Path) -> bool {
    (1..=parts(path).count().max(1)).any(|depth| name(path, depth) == given)
}

/// Leaves the last part as the user wrote it, even if that is a symbolic link.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    let unreadable = |cause| Error::io("read", path, cause);
    let whole = std::path::absolute(path).map_err(unreadable)?;
    match (whole.parent(), whole.file_name()) {
        (Some(parent), Some(name)) => Ok(parent.canonicalize().unwrap_or(parent.into()).join(name)),
        _ => whole.canonicalize().map_err(unreadable),
    }
}

fn name(path: &Path, depth: usize) -> OsString {
    let mut last: Vec<&OsStr> = parts(path).rev().take(depth).collect();
    last.reverse();
    if last.is_empty() {
        "root".into()
    } else {
        last.join(OsStr::new("-"))
    }
}

fn parts(path: &Path) -> impl DoubleEndedIterator<Item = &OsStr> {
    let named = path
        .components()
        .filter(|part| matches!(part, Component::Normal(_)));
    named.map(Component::as_os_str)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn different_paths_never_share_a_name() {
        let names = |paths: &[&str]| default_names(paths).unwrap();
        assert_eq!(
            names(&["/x/a/docs/", "/x/b/docs", "/x/c"]),
            ["a-docs", "b-docs", "c"]
        );
        assert_eq!(
            names(&["/x/a/d", "/y/a/d", "/z/a-d"]),
            ["x-a-d", "y-a-d", "z-a-d"]
        );
        assert_eq!(names(&["/x/a", "/x/./a", "/"]), ["a", "a", "root"]);
        assert_eq!(
            names(&["src/..", "."]),
            [std::env::current_dir().unwrap().file_name().unwrap(); 2]
        );
        assert!(matches!(
            default_names(&["/", "/root"]),
            Err(Error::BadName { .. })
        ));
    }
}
