//! `dhtfs mount`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use dhtfs_client::Client;
use dhtfs_client::internal::Volume;
use fuser::{Config, INodeNo, MountOption, Notifier};
use serde_json::json;
use tokio::sync::oneshot;

use super::parse_cache;
use crate::context::Context;
use crate::failure::Failure;
use crate::fuse::Fuse;
use crate::output::describe::{shown, with_text};
use crate::session::Session;
use crate::signals;

/// Each thread waits for the ring on behalf of one request.
const THREADS: usize = 16;
const TRIM_EVERY: Duration = Duration::from_millis(200);

/// Show every name and version as a read-only file system, until Ctrl-C
///
/// DIR/NAME/VERSION is one version, and DIR/NAME/latest leads to the newest. Only you can enter it.
#[derive(clap::Args)]
pub struct Args {
    /// An empty directory
    dir: PathBuf,
    /// The memory for blocks that have been read or are read ahead
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = parse_cache)]
    cache: usize,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let directory = &args.dir;
    check_empty(directory)?;
    let stop = signals::stop_request(&context.runtime)?;
    let session = Session::open_for_files(context)?;
    let client = Client::new(context.home.root(), session.ring().clone());
    let volume = Arc::new(Volume::new(client, args.cache)?);

    let failed = |action, cause| Failure::other(format!("cannot {action} {directory:?}: {cause}"));
    let mounted = fuser::Session::new(Fuse::new(Arc::clone(&volume)), directory, &config());
    let mut session = mounted.map_err(|cause| {
        failed(
            "mount on",
            format!("{cause}; it takes /dev/fuse, and fusermount3 or root"),
        )
    })?;
    let mut unmounter = session.unmount_callable();
    let notifier = session.notifier();
    let (end, ended) = oneshot::channel();
    (thread::Builder::new().spawn(move || trim(&volume, &notifier)))
        .and_then(|_| thread::Builder::new().spawn(move || end.send(session.run())))
        .map_err(|cause| failed("mount on", cause.to_string()))?;

    let document = with_text(json!({}), "mounted", directory);
    let served = (context
        .output
        .result(&document, format!("mounted on {}", shown(directory))))
    .and_then(|()| {
        context.runtime.block_on(async {
            tokio::select! {
                () = stop => Ok(()),
                ended = ended => match ended {
                    Ok(Err(cause)) => Err(failed("go on serving", cause.to_string())),
                    _ => Ok(()),
                },
            }
        })
    });
    // This detaches it even while it is in use. Those users get errors once the process has ended.
    let unmounted = unmounter.unmount();
    served.and(unmounted.map_err(|cause| failed("unmount", cause.to_string())))
}

/// A mount hides what is below it. Were that the home, the mount would wait for itself.
fn check_empty(directory: &Path) -> Result<(), Failure> {
    let reason = match std::fs::read_dir(directory).map(|mut entries| entries.next()) {
        Ok(None) => return Ok(()),
        Ok(Some(_)) => "it is not empty".into(),
        Err(cause) if cause.kind() == io::ErrorKind::NotConnected => {
            "a mount that was killed is still on it; remove that with `fusermount3 -u`".into()
        }
        Err(cause) => format!("{cause}; name an empty directory"),
    };
    Err(Failure::usage(format!(
        "cannot mount on {directory:?}: {reason}"
    )))
}

/// Permissions are shown but not enforced: the one user who can enter owns all that is there.
fn config() -> Config {
    let mut config = Config::default();
    config.n_threads = Some(if cfg!(target_os = "linux") {
        THREADS
    } else {
        1
    });
    config.mount_options = vec![
        MountOption::FSName("dhtfs".into()),
        MountOption::Subtype("dhtfs".into()),
        MountOption::RO,
        MountOption::NoDev,
        MountOption::NoSuid,
    ];
    config
}

/// By itself the kernel lets go of inodes only when it runs short of memory.
fn trim(volume: &Volume, kernel: &Notifier) {
    loop {
        thread::sleep(TRIM_EVERY);
        for (parent, name) in volume.surplus() {
            // It fails for a name that the kernel has dropped already.
            let _ = kernel.inval_entry(INodeNo(parent), OsStr::from_bytes(&name));
        }
    }
}
