//! One proxy process, from its start to its last answer.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use tokio::net::UnixStream;
use tokio::process::Command;

use super::handover::{FormerFile, Predecessor, STATE_FILE_VARIABLE, Successor, UpgradeSocket};
use super::logging::Logging;
use super::signals::{Signal, Signals};
use super::sockets::{Inherited, Sockets};
use super::{reload, systemd};
use crate::admin::{self, Admin, Phase};
use crate::config::{Config, State};
use crate::control::{Control, Start};
use crate::hub::Hub;
use crate::net::Listen;
use crate::proxy::Proxy;

/// The names under which descriptors other than the listeners are handed over.
const STATE_LOCK: &str = "state lock";
const PEER_LINK: &str = "peer link";
/// Released versions know the upgrade socket by this name.
const UPGRADE_SOCKET: &str = "door";

#[derive(Default)]
pub struct Options {
    pub config: PathBuf,
    /// See [`Start`] for this and the next two.
    pub accept_misplaced: bool,
    pub reclaim_nodes: bool,
    pub restore: Option<PathBuf>,
    /// Replace the process that runs on the same state, if there is one.
    pub takeover: bool,
    /// The state file of the process to replace, when the config names etcd and that process does not use it
    /// yet.
    pub state_file: Option<PathBuf>,
}

/// Serves until told to stop, or until another process has taken over.
pub async fn run(options: Options) -> Result<()> {
    let mut signals = Signals::catch()?;
    if let Some(service) = signals.unless_stopped(Service::start(options)).await {
        service?.serve(&mut signals).await;
    }
    Ok(())
}

pub struct Service {
    config_path: PathBuf,
    logging: Logging,
    hub: Arc<Hub>,
    control: Control,
    proxy: Proxy,
    admin: Admin,
    server: admin::Server,
    sockets: Sockets,
    upgrade_socket: Option<UpgradeSocket>,
    /// The process that this one replaced, while it drains.
    predecessor: Option<Predecessor>,
}

impl Service {
    /// Returns once clients are served.
    pub async fn start(options: Options) -> Result<Service> {
        let config = Config::load(&options.config)?;
        let logging = Logging::start(&config.log)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        raise_file_limit(&config);
        let hub = Hub::new(config.clone())?;
        logging.register_metrics(&hub.metrics)?;

        let socket_path = UpgradeSocket::path(&config, &options.config)?;
        let Takeover { predecessor, mut inherited, mut former_file } =
            Takeover::begin(&options, &hub, &socket_path).await?;

        let sockets = Sockets::open(&config, &mut inherited)?;
        let lock = inherited.take(STATE_LOCK);
        if let Some(file) = &mut former_file {
            file.copy_to_etcd(&config, lock.as_ref()).await?;
        }
        // With a state file, changes wait until the old process has exited. In a fleet it acknowledges
        // them like any other member.
        let phase = if lock.is_some() { Phase::TakingOver } else { Phase::Serving };
        let start = Start {
            accept_misplaced: options.accept_misplaced,
            reclaim_nodes: options.reclaim_nodes,
            restore: options.restore,
            admin: config.admin.announce.clone().unwrap_or(sockets.admin_address().into()),
            paused: phase == Phase::TakingOver,
            predecessor: inherited.take(PEER_LINK),
            lock,
        };
        let control = Control::start(hub.clone(), start).await;
        if control.is_err() {
            maybe(former_file.take().map(FormerFile::keep)).await;
        }
        let control = control?;
        let upgrade_socket = UpgradeSocket::open(socket_path, inherited.take(UPGRADE_SOCKET))
            .inspect_err(|error| tracing::warn!("no other process can take over from this one: {error:#}"))
            .ok();
        let proxy = Proxy::start(&hub, sockets.client_listeners()?).context("cannot start the workers")?;
        let admin = Admin::new(hub.clone(), control.clone(), phase);
        let server = admin::serve(sockets.admin_listener()?, admin.clone())?;

        let config_path = options.config;
        let mut service = Service {
            config_path,
            logging,
            hub,
            control,
            proxy,
            admin,
            server,
            sockets,
            upgrade_socket,
            predecessor,
        };
        if let Some(predecessor) = &mut service.predecessor
            && let Err(error) = predecessor.take_over().await
        {
            service.step_aside().await;
            maybe(former_file.map(FormerFile::keep)).await;
            return Err(error.context("the running keyway did not hand over"));
        }
        former_file.into_iter().for_each(|file| file.retire(&service.hub));
        service.announce(&config);
        Ok(service)
    }

    /// The same service, which no other process can take over.
    pub fn without_takeover(mut self) -> Service {
        self.upgrade_socket.take().into_iter().for_each(UpgradeSocket::remove);
        self
    }

    pub fn client_port(&self) -> Option<u16> {
        self.sockets.client_addresses().find_map(|listen| match listen {
            Listen::Tcp(address) => Some(address.port()),
            Listen::Unix { .. } => None,
        })
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.sockets.admin_address()
    }

    fn announce(&self, config: &Config) {
        let listen: Vec<_> = self.sockets.client_addresses().map(Listen::to_string).collect();
        tracing::info!(
            listen = %listen.join(","),
            admin = %self.admin_address(),
            workers = config.workers,
            id = %self.hub.proxy_id,
            pid = std::process::id(),
            version = %env!("CARGO_PKG_VERSION"),
            "serving"
        );
        if let Some(Predecessor { pid, .. }) = &self.predecessor {
            self.hub.events.info("restart", None, format!("took over from process {pid}, which now drains"));
        }
        systemd::notify("READY=1");
    }

    async fn serve(mut self, signals: &mut Signals) {
        loop {
            // One restart at a time: the next successor waits in the backlog.
            let upgrade_socket = self.upgrade_socket.as_ref().filter(|_| self.predecessor.is_none());
            tokio::select! {
                signal = signals.next() => match signal {
                    Signal::Hangup => self.reload().await,
                    Signal::Restart => self.start_successor(),
                    Signal::Interrupt | Signal::Terminate => break,
                },
                Some(()) = maybe(self.predecessor.as_mut().map(Predecessor::gone)) => {
                    self.predecessor = None;
                    self.control.resume();
                    self.admin.enter(Phase::Serving);
                    self.hub.events.info("restart", None, "the old process has drained");
                }
                Some(stream) = maybe(upgrade_socket.map(UpgradeSocket::accept)) => {
                    match signals.unless_stopped(self.hand_over(stream)).await {
                        Some(Some(successor)) => {
                            signals.unless_interrupted(self.step_aside()).await;
                            return drop(successor);
                        }
                        Some(None) => {}
                        None => break,
                    }
                }
            }
        }
        self.stop(signals).await;
    }

    async fn reload(&self) {
        if reload::reload(&self.hub, &self.config_path, &self.logging).await {
            self.control.reloaded();
        }
    }

    /// Runs the program anew by the name that it was called by, which may be a newer version by now.
    fn start_successor(&self) {
        let mut command = Command::new(std::env::args_os().next().unwrap_or_default());
        command.args(["run", "--takeover", "--config"]).arg(&self.config_path);
        // The config may name etcd by now.
        match &self.hub.settings().config.state {
            State::File(file) => command.env(STATE_FILE_VARIABLE, file),
            State::Etcd(_) => command.env_remove(STATE_FILE_VARIABLE),
        };
        let hub = self.hub.clone();
        tokio::spawn(async move {
            let problem = match command.status().await {
                Ok(status) if status.success() => return,
                Ok(status) => format!("the new process ended with {status}"),
                Err(error) => format!("cannot start a new process: {error}"),
            };
            hub.events.warn("restart", None, problem);
        });
    }

    /// Returns the process at the other end of `stream` if it has taken over.
    async fn hand_over(&self, stream: UnixStream) -> Option<Successor> {
        let connected = Successor::handshake(stream).await;
        let mut successor = connected.inspect_err(|error| tracing::debug!("no takeover: {error:#}")).ok()?;
        let link = self.control.pair().inspect_err(|error| tracing::warn!("no takeover: {error}")).ok()?;
        self.control.pause().await;
        let mut descriptors = self.sockets.named();
        descriptors.push((PEER_LINK.to_owned(), link.as_fd()));
        descriptors.extend(self.control.state_lock().map(|lock| (STATE_LOCK.to_owned(), lock)));
        descriptors.extend(
            self.upgrade_socket.as_ref().map(|socket| (UPGRADE_SOCKET.to_owned(), socket.descriptor())),
        );
        let pid = successor.pid;
        if let Err(error) = successor.hand_over(&self.hub, &descriptors).await {
            self.control.resume();
            let message = format!("process {pid} did not take over, so this one serves on: {error:#}");
            self.hub.events.warn("restart", None, message);
            return None;
        }
        systemd::notify(&format!("MAINPID={pid}"));
        tracing::info!("process {pid} has taken over; draining");
        Some(successor)
    }

    /// Drains and leaves the sockets to the process that shares them. The service as a whole stays
    /// ready, so `/readyz` never says otherwise.
    async fn step_aside(self) {
        drop((self.sockets, self.upgrade_socket));
        let timeout = self.hub.settings().config.drain;
        tokio::join!(self.proxy.drain(), self.server.stop(timeout));
        self.control.stop().await;
        tracing::info!("stopped");
    }

    /// Drains and closes the sockets. Control goes on until the end, since the requests under way
    /// may be waiting for a failover.
    pub async fn stop(self, signals: &mut Signals) {
        let (started, drain) = (Instant::now(), self.hub.settings().config.drain);
        tracing::info!("draining for at most {}", humantime::format_duration(drain));
        systemd::notify("STOPPING=1");
        self.admin.enter(Phase::Draining);
        self.sockets.remove();
        self.upgrade_socket.into_iter().for_each(UpgradeSocket::remove);
        signals
            .unless_interrupted(async {
                self.proxy.drain().await;
                tokio::join!(self.server.stop(drain.saturating_sub(started.elapsed())), self.control.stop());
            })
            .await;
        tracing::info!("stopped");
    }
}

/// What this process gets from the one that it replaces. It is empty for a plain start.
#[derive(Default)]
struct Takeover {
    predecessor: Option<Predecessor>,
    inherited: Inherited,
    /// Present if that process runs on a state file and this one on etcd.
    former_file: Option<FormerFile>,
}

impl Takeover {
    async fn begin(options: &Options, hub: &Hub, socket_path: &Path) -> Result<Takeover> {
        match (UpgradeSocket::connect(socket_path).await, &hub.settings().config.state) {
            (Ok(Some(stream)), _) if options.takeover => {
                let asked = Predecessor::ask(stream, hub).await;
                let (predecessor, inherited) = asked.context("cannot take over from the running keyway")?;
                Ok(Takeover { predecessor: Some(predecessor), inherited, former_file: None })
            }
            (Ok(None), State::Etcd(_)) if options.takeover => {
                let asked = FormerFile::ask(options.state_file.as_deref(), &options.config, hub).await?;
                let Some((predecessor, mut inherited, file)) = asked else { return Ok(Takeover::default()) };
                // With etcd the upgrade socket has another path, so the old one is closed.
                inherited.take(UPGRADE_SOCKET);
                Ok(Takeover { predecessor: Some(predecessor), inherited, former_file: Some(file) })
            }
            (Err(error), _) if options.takeover => Err(error),
            (Ok(Some(_)), State::File(file)) => bail!(
                "the state file {} is locked, as another keyway has it in use; stop that one, or replace it \
                 with `keyway run --takeover`",
                file.display()
            ),
            _ => Ok(Takeover::default()),
        }
    }
}

async fn maybe<T>(work: Option<impl Future<Output = T>>) -> Option<T> {
    Some(work?.await)
}

fn raise_file_limit(config: &Config) {
    let wanted = config.clients.max_clients;
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit > wanted as u64 => {}
        Ok(limit) => tracing::warn!(
            "the limit of {limit} open files is too low for max_clients = {wanted}; raise it with `ulimit -n` \
             or LimitNOFILE"
        ),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}
