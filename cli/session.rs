//! A command's client, and the home's node that runs beside it if no daemon does.

use std::ffi::OsStr;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use dhtfs_certs::Credentials;
use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_client::internal::{RecoveryKit, Ring};
use dhtfs_client::{AnyLink, Client, ConnectOptions, Error, RingError, Selection, Version};
use dhtfs_home::{DEFAULT_COPIES, Home, HomeError, Timetable};
use dhtfs_node::{Configure, Embedded, Settings};
use dhtfs_rpc::{CallError, Refusal, node_id};
use rustix::fs::{Access, access};
use rustix::io::Errno;
use tokio::runtime::Handle;

use crate::config::{Config, Flags};
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::{Output, log};
use crate::rates;

/// A connected [`Client`]. Dropping it closes the connections, and then stops the node.
pub struct Session {
    client: Client,
    credentials: Credentials,
    _node: Option<EmbeddedGuard>,
}

/// Stops the embedded node when it is dropped.
struct EmbeddedGuard {
    embedded: Embedded,
    runtime: Handle,
}

impl Session {
    /// Connects a home that is in a ring.
    pub fn open(context: &Context) -> Result<Self, Failure> {
        Self::connect(context, context.home.credentials()?)
    }

    /// Connects a home, making it a ring of one if it is in none.
    pub fn open_or_found(context: &Context) -> Result<Self, Failure> {
        context.kit()?;
        Self::connect(context, context.home.credentials_or_found(DEFAULT_COPIES)?)?
            .with_kit(context)
    }

    /// Connects for a command on stored files. In a home that is in no ring, there is nothing to be
    /// found.
    pub fn open_for_files(context: &Context) -> Result<Self, Failure> {
        if context.home.credentials_unless_new()?.is_none() {
            let not_found = |error: HomeError| Failure {
                exit: Exit::NotFound,
                ..error.into()
            };
            context.home.credentials().map_err(not_found)?;
        }
        context.kit()?;
        Self::open(context)?.with_kit(context)
    }

    /// Connects for a command that removes or moves something, which a locked home cannot by itself.
    pub fn open_to_delete(context: &Context) -> Result<Self, Failure> {
        context.ensure_may_delete()?;
        Self::open_for_files(context)
    }

    fn with_kit(mut self, context: &Context) -> Result<Self, Failure> {
        if let Some(kit) = context.kit()? {
            self.client.use_kit(kit)?;
        }
        Ok(self)
    }

    /// Connects and looks up `source`. A mistyped link is refused before any waiting.
    pub fn open_at(context: &Context, source: &OsStr) -> Result<(Self, Selection), Failure> {
        AnyLink::split(source.as_bytes())?;
        let session = Self::open_for_files(context)?;
        let selection = session.find(source)?;
        Ok((session, selection))
    }

    /// The versions of `name`, or all of them, and the session that read them. A new home has neither.
    pub fn versions_in(
        context: &Context,
        name: Option<&OsStr>,
    ) -> Result<(Option<Self>, Vec<Version>), Failure> {
        if name.is_none() && context.home.credentials_unless_new()?.is_none() {
            let root = context.home.root();
            if RecoveryKit::has_owner(root)? {
                // An owner may have files in a ring that this home no longer knows the way to.
                context.home.credentials()?;
            }
            context.output.note(format!(
                "{root:?} is in no ring yet, so it has nothing stored"
            ));
            return Ok((None, Vec::new()));
        }
        let session: Self = Self::open_for_files(context)?;
        let versions: Vec<Version> = session.versions(name)?;
        Ok((Some(session), versions))
    }

    fn connect(context: &Context, credentials: Credentials) -> Result<Self, Failure> {
        let node: Option<EmbeddedGuard> = start_node(context, &credentials)?;
        let mut options: ConnectOptions = ConnectOptions::default();
        options.runtime = Some(context.runtime.handle().clone());
        if let Some(EmbeddedGuard { embedded, runtime }) = &node {
            let member: Member = runtime.block_on(embedded.member())?;
            options.own_node = Some((member, Arc::new(embedded.clone())));
        }
        let client: Client =
            Client::open_with(context.home.root(), options).map_err(|error| match error {
                Error::Ring(RingError::Unreachable {
                    cause: CallError::Refused(Refusal::Lost),
                    ..
                }) => lost_ring(&context.home, node.is_some()),
                error => error.into(),
            })?;
        let output: Output = context.output;
        client.on_warning(move |warning| output.warn(warning));
        Ok(Self {
            client,
            credentials,
            _node: node,
        })
    }

    /// Limits the rate at which block bytes are sent.
    pub fn limit_upload(&self, context: &Context, timetable: Option<Timetable>) {
        let ring: Ring = self.ring().clone();
        rates::follow(context, timetable, move |rate| ring.limit_upload(rate));
    }

    /// Limits the rate at which block bytes are fetched.
    pub fn limit_download(&self, context: &Context, timetable: Option<Timetable>) {
        let ring: Ring = self.ring().clone();
        rates::follow(context, timetable, move |rate| ring.limit_download(rate));
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.client.ring().close();
    }
}

impl Drop for EmbeddedGuard {
    fn drop(&mut self) {
        self.runtime.block_on(self.embedded.close());
    }
}

/// Finds or starts the home's node, if it has one.
fn start_node(
    context: &Context,
    credentials: &Credentials,
) -> Result<Option<EmbeddedGuard>, Failure> {
    let home: &Home = &context.home;
    if !home.has_node(credentials)? {
        return Ok(None);
    }
    let own: NodeId = node_id(credentials.id());
    let is_other = |peer: &Member| peer.id != own && peer.standing != MemberState::Left;
    let has_others: bool = home.peers().is_ok_and(|peers| peers.iter().any(is_other));
    let runtime: Handle = context.runtime.handle().clone();
    let start = Embedded::start(home.clone(), credentials.clone(), configure(home.clone()));
    match runtime.block_on(start).map_err(Failure::from) {
        Ok(embedded) => Ok(Some(EmbeddedGuard { embedded, runtime })),
        // Trouble with this machine's disk need not keep the user from the other nodes.
        Err(failure) if failure.exit == Exit::Other && has_others => {
            (context.output).warn(format!("going on without this home's node: {failure}"));
            Ok(None)
        }
        Err(failure) => Err(with_way_out(failure, home)),
    }
}

/// Lays the variables and `config.toml` over the settings of the node's last run.
fn configure(home: Home) -> Configure {
    Arc::new(move |last: Settings| {
        if home.has_read_only_store() {
            // Every attempt at upkeep will fail, which is no news to someone who only reads. A
            // request that fails is still reported, by the command that made it.
            log::mute_node();
        }
        Ok(Config::read(&Flags::default(), &home)?.node(last)?)
    })
}

/// Adds what to do if the ring's only node failed to start because its disk is read-only.
fn with_way_out(mut failure: Failure, home: &Home) -> Failure {
    if failure.exit == Exit::Other && access(home.root(), Access::WRITE_OK) == Err(Errno::ROFS) {
        failure.message += "; the ring's only node is on a read-only disk, so copy the home to a \
                            writable one with `cp -a` and give the copy to --home";
    }
    failure
}

/// The only node that answers has lost its list of the others.
fn lost_ring(home: &Home, is_own: bool) -> Failure {
    let message = if is_own {
        format!(
            "this home's node cannot find its ring, since {:?} is lost or damaged; leave `dhtfs \
             node` running until another node calls it, or stop it and run `dhtfs join TICKET` \
             with any ticket of the ring or `dhtfs key import FILE --peer ADDR`; if it founded \
             the ring and is its only node, stop it and delete that file",
            home.paths().peers
        )
    } else {
        "the only node that answers cannot find its ring; start another node, or run `dhtfs \
         status` on that node's home"
            .to_owned()
    };
    Failure::new(Exit::Unavailable, message)
}
