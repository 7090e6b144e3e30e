//! Stock Redis and Valkey servers.

use std::collections::HashMap;
use std::io::Write;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::{env, fs};

use tempfile::TempDir;

use super::client::Client;
use super::network::{Endpoint, Host, Party};
use super::port::Port;
use super::process::{Process, scratch_dir, wrapped};
use super::reply::Reply;
use super::request::Request;
use super::tls::{Authority, Identity};
use super::wait::wait_until;

/// Runs for about `ARGV[1]` milliseconds. From Redis 7.2 `TIME` stands still in a script, so it counts its time in `INFO`.
pub const SLOW_SCRIPT: &str = "local function now() return redis.call('info', 'all'):match('cmdstat_info:.-usec=(%d+)') / 1e3 end \
                    local began = now() while now() - began < tonumber(ARGV[1]) do end return 1";

/// Which program a node runs.
///
/// A test that needs `Redis6`, `Redis8` or `Valkey` has `mixed_servers` in its name or its module's, by
/// which `scripts/test` leaves it out where it cannot install them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Server {
    /// `KEYWAY_TEST_SERVER`, or the `redis-server` on `PATH`.
    #[default]
    UnderTest,
    /// The `redis-server` on `PATH`, whatever is under test.
    System,
    /// Redis 6.2: `KEYWAY_TEST_REDIS6`, or what `scripts/test` installed.
    Redis6,
    /// `KEYWAY_TEST_REDIS8`, or what `scripts/test` installed.
    Redis8,
    /// `KEYWAY_TEST_VALKEY`, or what `scripts/test` installed.
    Valkey,
}

impl Server {
    pub fn program(self) -> PathBuf {
        let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools");
        let (variable, default) = match self {
            Server::System => return "redis-server".into(),
            Server::UnderTest => ("KEYWAY_TEST_SERVER", "redis-server".into()),
            Server::Redis6 => ("KEYWAY_TEST_REDIS6", tools.join("redis6/bin/redis-server")),
            Server::Redis8 => ("KEYWAY_TEST_REDIS8", tools.join("redis8/bin/redis-server")),
            Server::Valkey => ("KEYWAY_TEST_VALKEY", tools.join("valkey/bin/valkey-server")),
        };
        env::var_os(variable).filter(|path| !path.is_empty()).map_or(default, PathBuf::from)
    }
}

#[derive(Clone, Default)]
pub struct NodeBuilder {
    server: Server,
    lines: Vec<String>,
    password: Option<String>,
    wrapper: Vec<String>,
}

impl NodeBuilder {
    pub fn server(mut self, server: Server) -> Self {
        self.server = server;
        self
    }

    /// Lines of `redis.conf`, such as `replica-priority 0`. They override the harness's own.
    pub fn config(mut self, lines: impl Into<String>) -> Self {
        self.lines.push(lines.into());
        self
    }

    /// Sets `requirepass` and `masterauth`, and logs the node's own clients in.
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self.config(format!("requirepass {password}\nmasterauth {password}"))
    }

    /// Also serves TLS on `port`, to clients with a certificate from `clients`.
    pub fn tls(self, port: &Port, identity: &Identity, clients: &Authority) -> Self {
        let (port, ca, Identity { cert, key, .. }) = (port.number(), clients.cert(), identity);
        self.config(format!(
            "tls-port {port}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-ca-cert-file {ca:?}"
        ))
    }

    /// Runs it through a program that becomes it, such as `taskset -c 1`.
    pub fn wrapped_in(mut self, wrapper: &[&str]) -> Self {
        self.wrapper = wrapper.iter().map(|word| word.to_string()).collect();
        self
    }

    #[track_caller]
    pub fn start(&self) -> Node {
        self.start_on(Port::reserve())
    }

    /// Starts on a port that was reserved earlier or that another node gave up.
    #[track_caller]
    pub fn start_on(&self, port: Port) -> Node {
        let (endpoint, dir) = (Endpoint::on(port), scratch_dir());
        let config = dir.path().join("redis.conf");
        // Redis 6.2 always allows DEBUG, and does not know the setting.
        let debug = if self.server == Server::Redis6 { "" } else { "enable-debug-command yes" };
        let mut defaults = format!(
            "port {}\nbind 127.0.0.1\ndir {}\nsave \"\"\n{debug}\nrepl-diskless-sync-delay 0",
            endpoint.bound().number(),
            dir.path().display(),
        );
        if endpoint.relay().is_some() {
            defaults += &format!("\nreplica-announce-port {}", endpoint.public.number());
        }
        fs::write(&config, format!("{defaults}\n{}\n", self.lines.join("\n"))).unwrap();
        let mut command = wrapped(&self.wrapper, self.server.program());
        command.arg(config);
        let node =
            Node { process: Process::start(command).quiet(), endpoint, dir, password: self.password.clone() };
        node.wait_until_answering();
        node
    }

    /// Starts with `replicaof` in its file, and waits for the first sync.
    #[track_caller]
    pub fn replica_of(&self, master: &Node) -> Node {
        let replica = self.clone().config(format!("replicaof 127.0.0.1 {}", master.port())).start();
        replica.wait_until_synced_with(master);
        replica
    }
}

/// A server without persistence. Signals, `freeze`, `thaw` and `log` are its [`Process`]'s.
pub struct Node {
    process: Process,
    endpoint: Endpoint,
    dir: TempDir,
    password: Option<String>,
}

impl Node {
    pub fn builder() -> NodeBuilder {
        NodeBuilder::default()
    }

    #[track_caller]
    pub fn start() -> Node {
        Node::builder().start()
    }

    #[track_caller]
    pub fn replica_of(master: &Node) -> Node {
        Node::builder().replica_of(master)
    }

    pub fn address(&self) -> String {
        self.endpoint.public.address()
    }

    pub fn port(&self) -> u16 {
        self.endpoint.public.number()
    }

    /// Kills the node and keeps its port for another.
    pub fn into_port(self) -> Port {
        self.kill();
        self.endpoint.public
    }

    /// Ends it as a crash would.
    pub fn kill(&self) {
        self.endpoint.set_open(false);
        self.process.kill();
    }

    /// Holds `redis.conf` and whatever the node saves.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A new connection, logged in.
    #[track_caller]
    pub fn client(&self) -> Client {
        let mut client = Client::connect(&self.endpoint.bound().address());
        if let Some(password) = &self.password {
            client.ok(["AUTH", password]);
        }
        client
    }

    /// One request on a new connection, which must not be answered with an error.
    #[track_caller]
    pub fn call(&self, request: impl Request) -> Reply {
        self.client().ok(request)
    }

    /// Writes its dump file. A replica can be in sync before the child that fed it has ended.
    #[track_caller]
    pub fn save(&self) {
        wait_until("no other save runs", || self.info("rdb_bgsave_in_progress") == "0");
        self.call("SAVE");
    }

    /// Makes the node's next snapshot fail, and with it its writes.
    pub fn break_disk(&self) {
        wait_until("no save runs", || self.info("rdb_bgsave_in_progress") == "0");
        let _ = fs::remove_file(self.dir().join("dump.rdb"));
        fs::create_dir(self.dir().join("dump.rdb")).unwrap();
        self.call(["CONFIG", "SET", "save", "3600 1"]);
        self.call("BGSAVE");
        wait_until("the save has failed", || self.info("rdb_last_bgsave_status") == "err");
    }

    #[track_caller]
    pub fn infos(&self) -> HashMap<String, String> {
        self.call("INFO everything").info()
    }

    /// One field of `INFO`; empty if the node has no such field.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.infos().remove(field).unwrap_or_default()
    }

    /// How often the node has run `command`, which is in lower case.
    #[track_caller]
    pub fn calls_of(&self, command: &str) -> u64 {
        let stats = self.info(&format!("cmdstat_{command}"));
        stats.split(['=', ',']).nth(1).map_or(0, |calls| calls.parse().unwrap())
    }

    /// Its `redis_version`, which on Valkey is the Redis that it is compatible with.
    pub fn version(&self) -> Vec<u32> {
        self.info("redis_version").split('.').map(|part| part.parse().unwrap()).collect()
    }

    #[track_caller]
    pub fn is_master(&self) -> bool {
        self.info("role") == "master"
    }

    /// Whether it replicates `master` over a link that is up.
    #[track_caller]
    pub fn follows(&self, master: &Node) -> bool {
        let info = self.infos();
        info.get("master_port") == Some(&master.port().to_string()) && info["master_link_status"] == "up"
    }

    /// Makes it a replica as an operator would, and waits for the sync.
    #[track_caller]
    pub fn follow(&self, master: &Node) {
        self.call(format!("REPLICAOF 127.0.0.1 {}", master.port()));
        self.wait_until_synced_with(master);
    }

    /// Waits until it has all that `master` had taken when this was called.
    #[track_caller]
    pub fn wait_until_synced_with(&self, master: &Node) {
        let offset = |node: &Node| node.info("master_repl_offset").parse::<u64>().unwrap();
        let wanted = offset(master);
        wait_until("the replica has its master's data", || {
            self.info("master_link_status") == "up" && offset(self) >= wanted
        });
    }

    /// Adds lines to `redis.conf` for the next start.
    pub fn add_config(&self, lines: &str) {
        let mut file = fs::File::options().append(true).open(self.dir().join("redis.conf")).unwrap();
        writeln!(file, "{lines}").unwrap();
    }

    /// Kills it if it runs, and starts it from its folder. A replica's holds its last full sync.
    #[track_caller]
    pub fn restart(&self) {
        self.kill();
        self.process.respawn();
        self.wait_until_answering();
        self.endpoint.set_open(true);
    }

    /// As [`Node::restart`], with no data.
    #[track_caller]
    pub fn restart_empty(&self) {
        self.kill();
        let _ = fs::remove_file(self.dir().join("dump.rdb"));
        let _ = fs::remove_dir_all(self.dir().join("appendonlydir"));
        self.restart();
    }

    #[track_caller]
    fn wait_until_answering(&self) {
        let ping = || Client::try_connect(&self.endpoint.bound().address())?.try_call("PING");
        self.wait_until_up(|| ping().is_ok_and(|reply| !reply.is_error_with("LOADING")));
    }
}

impl Party for Node {
    fn hosts(&self) -> Vec<Host> {
        let relays = self.endpoint.relay().into_iter().collect();
        vec![Host { process: self.process.id.clone(), ports: vec![self.port()], relays }]
    }
}

impl Deref for Node {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
