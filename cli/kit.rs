//! Reading a recovery kit from a file or stdin.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use dhtfs_client::Error;
use dhtfs_client::internal::{RecoveryKit, decode_text};

use crate::failure::Failure;
use crate::passphrase;

/// Far above any kit, in any encoding.
pub const MAX_KIT_BYTES: u64 = 4 << 20;

/// A kit that the user has named. Its passphrase is asked for once, and only if it is needed.
pub struct GivenKit {
    pub path: PathBuf,
    opened: OnceLock<(RecoveryKit, Vec<u8>)>,
}

impl GivenKit {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            opened: OnceLock::new(),
        }
    }

    pub fn open(&self) -> Result<&RecoveryKit, Failure> {
        Ok(&self.opened()?.0)
    }

    /// The passphrase that opens it.
    pub fn passphrase(&self) -> Result<&[u8], Failure> {
        Ok(&self.opened()?.1)
    }

    fn opened(&self) -> Result<&(RecoveryKit, Vec<u8>), Failure> {
        if let Some(opened) = self.opened.get() {
            return Ok(opened);
        }
        let mut typed: Vec<u8> = Vec::new();
        let ask = || passphrase::obtain(false).inspect(|it| typed.clone_from(it));
        let kit: RecoveryKit = RecoveryKit::open(&read(&self.path)?, ask)?;
        Ok(self.opened.get_or_init(|| (kit, typed)))
    }
}

/// Whether `path` stands for stdin or stdout.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// The text of a file that may hold a kit, up to [`MAX_KIT_BYTES`].
pub fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read: io::Result<usize> = if is_dash(path) {
        io::stdin().take(MAX_KIT_BYTES).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(MAX_KIT_BYTES).read_to_end(&mut bytes))
    };
    read.map_err(|cause| Error::io("read", path, cause))?;
    Ok(decode_text(&bytes))
}
