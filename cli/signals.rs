//! What Ctrl-C and the other requests to stop do to a command.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Once};

use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::{Exit, Failure};
use crate::output::Output;

/// Set by the signal's handler itself, so that no upload takes a pipe that Ctrl-C has cut short
/// for a whole one while the process is on its way out.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::SeqCst)
}

/// Has Ctrl-C end the process at once. Everything that dhtfs writes survives that.
pub fn exit_when_interrupted(runtime: &Runtime, output: Output) -> Result<(), Failure> {
    signal_hook::flag::register(libc::SIGINT, Arc::clone(&INTERRUPTED)).map_err(uncaught)?;
    let mut interrupt = listen_for(runtime, SignalKind::interrupt())?;
    runtime.spawn(async move {
        interrupt.recv().await;
        exit_interrupted(output)
    });
    Ok(())
}

/// Prints that the command was interrupted, once however many threads notice, and exits.
pub fn exit_interrupted(output: Output) -> ! {
    static SAID: Once = Once::new();
    SAID.call_once(|| output.fail(&Failure::interrupted()));
    std::process::exit(Exit::Interrupted as i32)
}

/// A future that resolves at the first SIGINT, SIGTERM or SIGHUP from now on.
pub fn stop_request(runtime: &Runtime) -> Result<impl Future<Output = ()> + use<>, Failure> {
    let mut interrupt = listen_for(runtime, SignalKind::interrupt())?;
    let mut terminate = listen_for(runtime, SignalKind::terminate())?;
    let hangup = (!ignores_hangups()).then(|| listen_for(runtime, SignalKind::hangup()));
    let mut hangup = hangup.transpose()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

/// Whether the process is to outlive its terminal, as under `nohup`.
#[allow(unsafe_code, reason = "a signal's action has no safe reader")]
fn ignores_hangups() -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

fn listen_for(runtime: &Runtime, kind: SignalKind) -> Result<Signal, Failure> {
    let _runtime = runtime.enter();
    signal(kind).map_err(uncaught)
}

fn uncaught(cause: io::Error) -> Failure {
    Failure::other(format!("cannot catch signals: {cause}"))
}
