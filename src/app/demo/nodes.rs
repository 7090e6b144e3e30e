//! The demo's Redis processes, which never outlive it.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use tokio::process::{Child, Command};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::app::{SERVER_PROGRAMS, bind_to_this_process};
use crate::net::{Connection, Dialer};
use crate::resp::{Info, Protocol};

const START_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);
/// Another program can take a port between the moment it is found free and the server's start.
const ATTEMPTS: usize = 3;

/// A started server.
#[derive(Clone, Copy)]
pub struct Node {
    pub address: SocketAddr,
    pub pid: u32,
}

pub struct Nodes {
    program: PathBuf,
    folder: PathBuf,
    /// The next port of the run that the user chose, if they chose one.
    next_port: Option<u16>,
    children: JoinSet<()>,
    stopping: CancellationToken,
}

impl Nodes {
    pub fn new(folder: &Path, first_port: Option<u16>) -> Result<Nodes> {
        let path = env::var_os("PATH").unwrap_or_default();
        let candidates =
            SERVER_PROGRAMS.iter().flat_map(|name| env::split_paths(&path).map(move |dir| dir.join(name)));
        let program = candidates.into_iter().find(|candidate| candidate.is_file()).context(
            "the demo needs redis-server or valkey-server on PATH; install one with \
             `apt install redis-server` or `brew install redis`",
        )?;
        Ok(Nodes {
            program: std::path::absolute(program)?,
            folder: folder.to_owned(),
            next_port: first_port,
            children: JoinSet::new(),
            stopping: CancellationToken::new(),
        })
    }

    /// Starts a server and waits until it answers.
    pub async fn start(&mut self, master: Option<Node>) -> Result<Node> {
        if let Some(port) = self.next_port {
            self.next_port = port.checked_add(1);
            return self.start_on(port, master).await;
        }
        for _ in 1..ATTEMPTS {
            if let Ok(node) = self.start_on(0, master).await {
                return Ok(node);
            }
        }
        self.start_on(0, master).await
    }

    /// Kills every server and waits until all are gone.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.children.join_all().await;
    }

    async fn start_on(&mut self, port: u16, master: Option<Node>) -> Result<Node> {
        let address = free_address(port).with_context(|| format!("cannot use port {port} for a node"))?;
        let log = self.folder.join(format!("{}.log", address.port()));
        let mut child = self.spawn(address, master, &log)?;
        let node = Node { address, pid: child.id().context("a node exited at once")? };
        // Another server on the same port would answer too.
        let is_up = node.wait_for("start", |info| info.number("process_id") == Some(node.pid));
        tokio::select! {
            up = is_up => up?,
            _ = child.wait() => {
                let log = fs::read_to_string(log).unwrap_or_default();
                bail!("{} did not start: {}", self.program.display(), log.lines().last().unwrap_or("no output"));
            }
        }
        let stopping = self.stopping.clone();
        self.children.spawn(async move {
            if stopping.run_until_cancelled(child.wait()).await.is_none() {
                // Fails only if it has just exited.
                let _ = child.kill().await;
            }
        });
        Ok(node)
    }

    fn spawn(&self, address: SocketAddr, master: Option<Node>, log: &Path) -> Result<Child> {
        let log = fs::File::create(log)?;
        // A node without a config file cannot save its role, and keyway would warn of each.
        let config = self.folder.join(format!("{}.conf", address.port()));
        fs::write(&config, "")?;
        let mut command = Command::new(&self.program);
        command.arg(config);
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
        command.args(["--dbfilename", &format!("{}.rdb", address.port()), "--repl-diskless-sync-delay", "0"]);
        if let Some(master) = master {
            command.args(["--replicaof", "127.0.0.1", &master.address.port().to_string()]);
        }
        command.current_dir(&self.folder).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        bind_to_this_process(&mut command);
        command.spawn().with_context(|| format!("cannot run {}", self.program.display()))
    }
}

impl Node {
    pub async fn synced(self) -> Result<()> {
        self.wait_for("sync with its master", |info| info.get("master_link_status") == Some("up")).await
    }

    async fn wait_for(self, what: &str, holds: impl Fn(&Info) -> bool) -> Result<()> {
        let (dialer, address, started) = (Dialer::default(), self.address.into(), Instant::now());
        while started.elapsed() < START_TIMEOUT {
            let opened = Connection::open(&dialer, &address, "demo", Protocol::Resp2, START_TIMEOUT).await;
            if opened.is_ok_and(|(_, handshake)| holds(&handshake.info)) {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
        bail!("the node at {address} did not {what} within {START_TIMEOUT:?}")
    }
}

/// The loopback address with `port` if that is free, or with any free port for 0.
pub fn free_address(port: u16) -> std::io::Result<SocketAddr> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()
}
