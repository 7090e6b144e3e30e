//! A one-member etcd.

use std::ops::Deref;
use std::process::Command;

use tempfile::TempDir;

use super::http::http;
use super::port::Port;
use super::process::{Process, run, scratch_dir};

/// `kill`, `freeze` and `thaw` are its [`Process`]'s.
pub struct Etcd {
    process: Process,
    port: Port,
    _peer_port: Port,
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
        let (port, peer_port, dir) = (Port::reserve(), Port::reserve(), scratch_dir());
        let [url, peer] = [&port, &peer_port].map(|port| format!("http://{}", port.address()));
        let mut command = Command::new("etcd");
        command
            .current_dir(dir.path())
            // Versions before 3.5 refuse to start on Arm without it; later ones ignore it.
            .env("ETCD_UNSUPPORTED_ARCH", "arm64")
            .args(["--listen-client-urls", &format!("{url}{more_urls}"), "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}")])
            // A quicker election, which also allows leases as short as a second.
            .args(["--heartbeat-interval", "30", "--election-timeout", "300"])
            .args(flags);
        let etcd = Etcd { process: Process::start(command).quiet(), port, _peer_port: peer_port, _dir: dir };
        etcd.wait_until_healthy();
        etcd
    }

    pub fn address(&self) -> String {
        self.port.address()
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

    #[track_caller]
    fn wait_until_healthy(&self) {
        let health = || http(&self.address(), "GET", "/health", &[], "");
        self.wait_until_up(|| health().is_ok_and(|response| response.status == 200));
    }
}

impl Deref for Etcd {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
