//! etcd, as one member or as a cluster of three.

use std::ops::Deref;
use std::process::Command;

use tempfile::TempDir;

use super::http::http;
use super::network::{Endpoint, Host, Party};
use super::port::Port;
use super::process::{Process, run, scratch_dir};
use super::wait::wait_for;

/// `kill`, `freeze` and `thaw` are its [`Process`]'s.
pub struct Etcd {
    process: Process,
    clients: Endpoint,
    peers: Endpoint,
    _dir: TempDir,
}

impl Etcd {
    #[track_caller]
    pub fn start() -> Etcd {
        Etcd::start_with(&[])
    }

    /// `flags` override the harness's own. The plain port must stay, for it shows that etcd is up.
    #[track_caller]
    pub fn start_with(flags: &[&str]) -> Etcd {
        Etcd::launch("", flags)
    }

    /// Serves clients on `url` too, such as one with TLS.
    #[track_caller]
    pub fn start_also_on(url: &str, flags: &[&str]) -> Etcd {
        Etcd::launch(&format!(",{url}"), flags)
    }

    #[track_caller]
    fn launch(more_urls: &str, flags: &[&str]) -> Etcd {
        let peers = Endpoint::on(Port::reserve());
        let cluster = format!("default={}", url_of(&peers.public));
        let etcd = Etcd::spawn("default", peers, &cluster, more_urls, flags);
        etcd.wait_until_healthy();
        etcd
    }

    #[track_caller]
    fn spawn(name: &str, peers: Endpoint, cluster: &str, more_urls: &str, flags: &[&str]) -> Etcd {
        let (clients, dir) = (Endpoint::on(Port::reserve()), scratch_dir());
        let mut command = Command::new("etcd");
        command
            .current_dir(dir.path())
            // Versions before 3.5 refuse to start on Arm without it; later ones ignore it.
            .env("ETCD_UNSUPPORTED_ARCH", "arm64")
            .args(["--listen-client-urls", &format!("{}{more_urls}", url_of(clients.bound()))])
            .args(["--advertise-client-urls", &url_of(&clients.public)])
            .args(["--listen-peer-urls", &url_of(peers.bound())])
            .args(["--initial-advertise-peer-urls", &url_of(&peers.public)])
            .args(["--name", name, "--initial-cluster", cluster])
            // A quicker election, which also allows leases as short as a second.
            .args(["--heartbeat-interval", "30", "--election-timeout", "300"])
            .args(flags);
        Etcd { process: Process::start(command).quiet(), clients, peers, _dir: dir }
    }

    pub fn address(&self) -> String {
        self.clients.public.address()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    /// Kills it if it runs, and starts it with the data that it had.
    #[track_caller]
    pub fn restart(&self) {
        self.process.respawn();
        self.wait_until_healthy();
    }

    /// The output of an `etcdctl` command that must succeed.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> String {
        let mut command = Command::new("etcdctl");
        run(command.env("ETCDCTL_API", "3").args(["--endpoints", &self.url()]).args(args)).success()
    }

    /// Whether this member takes itself for the cluster's leader.
    pub fn leads(&self) -> bool {
        let metrics = http(&self.clients.bound().address(), "GET", "/metrics", &[], "");
        metrics.is_ok_and(|response| response.body.contains("\netcd_server_is_leader 1"))
    }

    #[track_caller]
    fn wait_until_healthy(&self) {
        let health = || http(&self.clients.bound().address(), "GET", "/health", &[], "");
        self.wait_until_up(|| health().is_ok_and(|response| response.status == 200));
    }
}

impl Party for Etcd {
    fn hosts(&self) -> Vec<Host> {
        let endpoints = [&self.clients, &self.peers];
        let ports = endpoints.iter().map(|endpoint| endpoint.public.number()).collect();
        let relays = endpoints.iter().filter_map(|endpoint| endpoint.relay()).collect();
        vec![Host { process: self.process.id.clone(), ports, relays }]
    }
}

impl Deref for Etcd {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

/// Three members, of which any two make a quorum.
pub struct EtcdCluster {
    pub members: Vec<Etcd>,
}

impl EtcdCluster {
    #[track_caller]
    pub fn start() -> EtcdCluster {
        let peers = ["one", "two", "three"].map(|name| (name, Endpoint::on(Port::reserve())));
        let cluster =
            peers.each_ref().map(|(name, peer)| format!("{name}={}", url_of(&peer.public))).join(",");
        // Without a pre-vote, a member that returns from a partition forces an election. Three members that
        // sync to one busy disk take seconds for a write, and a kill loses nothing that is not synced.
        let flags = ["--pre-vote", "--unsafe-no-fsync"];
        let members = peers.map(|(name, peer)| Etcd::spawn(name, peer, &cluster, "", &flags));
        members.iter().for_each(Etcd::wait_until_healthy);
        EtcdCluster { members: members.into() }
    }

    /// The line of `proxy.toml` that lists every member, in order.
    pub fn config(&self) -> String {
        format!("state.etcd = {:?}", self.members.iter().map(Etcd::url).collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn leader(&self) -> &Etcd {
        wait_for("a member of etcd leads", || self.members.iter().find(|member| member.leads()))
    }

    pub fn all_but(&self, member: &Etcd) -> Vec<&Etcd> {
        self.members.iter().filter(|other| other.address() != member.address()).collect()
    }
}

impl Party for EtcdCluster {
    fn hosts(&self) -> Vec<Host> {
        self.members.hosts()
    }
}

fn url_of(port: &Port) -> String {
    format!("http://{}", port.address())
}
