//! The passphrase of a recovery kit: from a variable, a file or a prompt.

use std::env;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use dhtfs_client::internal::decode_text;

use crate::failure::{Exit, Failure};

const MAX_FILE_BYTES: u64 = 64 << 10;

/// A new passphrase is typed twice, since a slip would make the kit useless.
pub fn obtain(is_new: bool) -> Result<Vec<u8>, Failure> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    if let Some(passphrase) = variable("DHTFS_PASSPHRASE") {
        return Ok(passphrase.into_vec());
    }
    if let Some(path) = variable("DHTFS_PASSPHRASE_FILE") {
        return from_file(path.as_ref());
    }
    let advice = "set DHTFS_PASSPHRASE or DHTFS_PASSPHRASE_FILE";
    // The prompt uses the terminal itself, so stdin may be a pipe with the kit in it.
    if !io::stdin().is_terminal() && !io::stderr().is_terminal() {
        return Err(Failure::usage(format!(
            "there is no terminal to ask for a passphrase; {advice}"
        )));
    }
    let ask = |prompt| {
        let failed = |cause: io::Error| match cause.kind() {
            io::ErrorKind::Interrupted => Failure::new(Exit::Interrupted, "interrupted"),
            _ => Failure::usage(format!("cannot ask for a passphrase: {cause}; {advice}")),
        };
        rpassword::prompt_password(prompt).map_err(failed)
    };
    let passphrase = ask("Passphrase: ")?;
    if is_new && ask("The same again: ")? != passphrase {
        return Err(Failure::usage("the two passphrases differ"));
    }
    Ok(passphrase.into_bytes())
}

fn from_file(path: &Path) -> Result<Vec<u8>, Failure> {
    let bad = |reason: &dyn std::fmt::Display| {
        Failure::usage(format!("cannot use the passphrase file {path:?}: {reason}"))
    };
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| bad(&cause))? as u64 > MAX_FILE_BYTES {
        return Err(bad(&"it is longer than 64 KiB"));
    }
    only_line(&bytes).map_err(|reason| bad(&reason))
}

/// The text as it would have been typed, however an editor saved it. Anything that could be
/// read in two ways is refused, since a kit sealed under the wrong reading is lost.
fn only_line(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let text = decode_text(bytes);
    if text.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        return Err("it is not Unicode text; save it as UTF-8");
    }
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    let mut lines = text
        .split(['\r', '\n'])
        .filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (Some(line), None) => Ok(line.into()),
        (None, _) => Err("it is empty"),
        _ => Err("it has more than one line"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_what_would_have_been_typed() {
        for text in ["grüne Tür", "grüne Tür\n", "\u{feff}grüne Tür\r\n\r\n"] {
            for bytes in [
                text.as_bytes().to_vec(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            ] {
                assert_eq!(only_line(&bytes), Ok("grüne Tür".into()), "{bytes:?}");
            }
        }
        for doubtful in [&b"\r\n"[..], b"one\ntwo\n", b"gr\xfcn"] {
            assert!(only_line(doubtful).is_err(), "{doubtful:?}");
        }
    }
}
