//! The `keyway` binary, driven as its users drive it: by a file, signals, sockets and its CLI.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, fs};

use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::Value as Json;
use tempfile::TempDir;
use toml::{Table, Value};

use super::client::Client;
use super::http::{Response, http};
use super::network::{Host, Party};
use super::node::Node;
use super::port::Port;
use super::process::{Finished, Process, Signal, run, scratch_dir, wrapped};
use super::wait::wait_for;

/// `KEYWAY_TEST_BINARY`, or what cargo built: the debug binary for tests, the release one for benches.
fn program() -> PathBuf {
    env::var_os("KEYWAY_TEST_BINARY").map_or(env!("CARGO_BIN_EXE_keyway").into(), PathBuf::from)
}

/// The binary with no arguments, untouched by the settings of the developer's own shell.
pub fn keyway_command() -> Command {
    let mut command = Command::new(program());
    command.env_remove("KEYWAY_ADMIN").env_remove("KEYWAY_TOKEN");
    command
}

/// A `proxy.toml` in the making. It starts with two workers and reserved ports.
#[derive(Clone, Default)]
pub struct KeywayBuilder {
    config: Table,
    args: Vec<String>,
    env: Vec<(String, String)>,
    files: Vec<(String, Vec<u8>)>,
    wrapper: Vec<String>,
    program: Option<PathBuf>,
}

impl KeywayBuilder {
    /// Merges TOML such as `failover.hold = "2s"`. `[[tables]]` are appended, other values replaced.
    #[track_caller]
    pub fn config(mut self, toml: impl AsRef<str>) -> Self {
        merge(&mut self.config, toml.as_ref().parse().unwrap());
        self
    }

    pub fn shard(self, name: &str, master: &Node, replicas: &[&Node]) -> Self {
        let replicas: Vec<_> = replicas.iter().map(|node| node.address()).collect();
        self.shard_at(name, &master.address(), &replicas)
    }

    /// A shard by its addresses, such as those of relays.
    pub fn shard_at(self, name: &str, master: &str, replicas: &[String]) -> Self {
        self.config(format!("[[shard]]\nname = {name:?}\nmaster = {master:?}\nreplicas = {replicas:?}"))
    }

    /// One more argument of `keyway run`.
    pub fn arg(mut self, arg: &str) -> Self {
        self.args.push(arg.to_owned());
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// A file beside `proxy.toml`.
    pub fn file(mut self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.files.push((name.to_owned(), contents.as_ref().to_vec()));
        self
    }

    /// Runs it through a program that becomes it, such as `taskset -c 0`.
    pub fn wrapped_in(mut self, wrapper: &[&str]) -> Self {
        self.wrapper = wrapper.iter().map(|word| word.to_string()).collect();
        self
    }

    /// Another build of keyway.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = Some(program.into());
        self
    }

    /// Starts it and waits until `/readyz` is 200.
    #[track_caller]
    pub fn start(&self) -> Keyway {
        let keyway = self.spawn();
        keyway.wait_until_ready();
        keyway
    }

    /// Starts it and waits for nothing: for a start that should fail, or an admin port with TLS.
    #[track_caller]
    pub fn spawn(&self) -> Keyway {
        let (port, admin_port, dir) = (Port::reserve(), Port::reserve(), scratch_dir());
        let defaults =
            format!("listen = {:?}\nworkers = 2\nadmin.listen = {:?}", port.address(), admin_port.address());
        let mut config: Table = defaults.parse().unwrap();
        merge(&mut config, self.config.clone());
        let path = dir.path().join("proxy.toml");
        fs::write(&path, config.to_string()).unwrap();
        for (name, contents) in &self.files {
            fs::write(dir.path().join(name), contents).unwrap();
        }
        let mut command = wrapped(&self.wrapper, self.program.clone().unwrap_or_else(program));
        command.args(["run", "--config"]).arg(path).args(&self.args).envs(self.env.iter().cloned());
        Keyway { process: Process::start(command), config: Mutex::new(config), port, admin_port, dir }
    }
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) if new.iter().any(Value::is_table) => {
                old.extend(new)
            }
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

/// A running `keyway run`. Signals, `kill`, `freeze`, `memory` and `log` are its [`Process`]'s.
pub struct Keyway {
    process: Process,
    config: Mutex<Table>,
    port: Port,
    admin_port: Port,
    dir: TempDir,
}

impl Keyway {
    pub fn builder() -> KeywayBuilder {
        KeywayBuilder::default()
    }

    /// Where clients connect: the first address in `listen`.
    pub fn address(&self) -> String {
        let config = self.config.lock();
        let listen = &config["listen"];
        listen.get(0).unwrap_or(listen).as_str().unwrap().to_owned()
    }

    pub fn port(&self) -> u16 {
        self.address().rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn admin_address(&self) -> String {
        self.setting("admin", "listen").unwrap()
    }

    pub fn admin_url(&self) -> String {
        format!("http://{}", self.admin_address())
    }

    /// Holds `proxy.toml` and the state file.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir().join("proxy.toml")
    }

    fn setting(&self, table: &str, key: &str) -> Option<String> {
        Some(self.config.lock().get(table)?.get(key)?.as_str()?.to_owned())
    }

    /// A new connection on which nothing has been sent.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(&self.address())
    }

    /// Merges `toml` into the file, as the builder does, for the next start or reload.
    #[track_caller]
    pub fn edit_config(&self, toml: impl AsRef<str>) {
        let changes = toml.as_ref().parse().unwrap();
        self.edit_config_with(|config| merge(config, changes));
    }

    pub fn edit_config_with(&self, edit: impl FnOnce(&mut Table)) {
        let mut config = self.config.lock();
        edit(&mut config);
        fs::write(self.config_path(), config.to_string()).unwrap();
    }

    /// Edits the file and sends `SIGHUP`. The caller waits for the effect.
    #[track_caller]
    pub fn reload(&self, toml: impl AsRef<str>) {
        self.edit_config(toml);
        self.signal(Signal::HUP);
    }

    /// Sends `SIGTERM` and waits for the exit.
    #[track_caller]
    pub fn stop(&self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait_for_exit()
    }

    /// Kills it if it runs, and starts it on the same ports and state.
    #[track_caller]
    pub fn restart(&self) {
        self.respawn();
        self.wait_until_ready();
    }

    pub fn is_ready(&self) -> bool {
        http(&self.admin_address(), "GET", "/readyz", &[], "").is_ok_and(|response| response.status == 200)
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        self.wait_until_up(|| self.is_ready());
    }

    /// Runs a CLI verb against this proxy.
    #[track_caller]
    pub fn cli(&self, args: &[&str]) -> Finished {
        let token = self.setting("admin", "token").map(|token| ("KEYWAY_TOKEN", token));
        run(keyway_command().args(args).env("KEYWAY_ADMIN", self.admin_url()).envs(token))
    }

    /// A request to `path` under `/api/v1`, with the file's token.
    pub fn try_api(&self, method: &str, path: &str, body: Option<&Json>) -> std::io::Result<Response> {
        let bearer = self.setting("admin", "token").map(|token| format!("Bearer {token}"));
        let mut headers = vec![("Content-Type", "application/json")];
        headers.extend(bearer.as_deref().map(|bearer| ("Authorization", bearer)));
        let body = body.map(Json::to_string).unwrap_or_default();
        http(&self.admin_address(), method, &format!("/api/v1{path}"), &headers, &body)
    }

    /// The answer to a `GET` that must succeed, such as that of `/topology`.
    #[track_caller]
    pub fn get(&self, path: &str) -> Json {
        self.try_api("GET", path, None).unwrap().ok()
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Json) -> Response {
        self.try_api("POST", path, Some(&body)).unwrap()
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Json) -> Response {
        self.try_api("PUT", path, Some(&body)).unwrap()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Response {
        self.try_api("DELETE", path, None).unwrap()
    }

    /// Waits until `operation` has stopped running, for whatever reason, and returns it as it ended.
    #[track_caller]
    pub fn outcome(&self, operation: &Json) -> Json {
        let id = &operation["id"];
        let path = format!("/operations/{}", id.as_str().map_or(id.to_string(), str::to_owned));
        wait_for(&format!("{operation} ends"), || {
            Some(self.get(&path)).filter(|now| now["state"] != "running")
        })
    }

    /// Waits for an operation that must end as `done`.
    #[track_caller]
    pub fn finish(&self, operation: &Json) -> Json {
        let outcome = self.outcome(operation);
        assert_eq!(outcome["state"], "done", "{outcome:#}");
        outcome
    }

    /// Starts an operation that must be accepted, and waits until it is `done`.
    #[track_caller]
    pub fn operate(&self, path: &str, body: Json) -> Json {
        self.finish(&self.post(path, body).ok())
    }

    /// The entry of the shard `name` in `/topology`.
    #[track_caller]
    pub fn shard(&self, name: &str) -> Json {
        let topology = self.get("/topology");
        let shard = topology["shards"].as_array().unwrap().iter().find(|shard| shard["name"] == name);
        let Some(shard) = shard else { panic!("no shard {name:?} in {topology}") };
        shard.clone()
    }

    #[track_caller]
    pub fn master_of(&self, shard: &str) -> String {
        self.shard(shard)["master"].as_str().unwrap().to_owned()
    }

    /// The name of the shard that owns `key` in database 0.
    #[track_caller]
    pub fn locate(&self, key: impl AsRef<[u8]>) -> String {
        let path = format!("/locate?key={}", percent_encode(key.as_ref(), NON_ALPHANUMERIC));
        self.get(&path)["shard"].as_str().unwrap().to_owned()
    }

    /// A key like `prefix:7` that `shard` owns. In braces it is a hash tag for that shard.
    #[track_caller]
    pub fn key_on(&self, shard: &str, prefix: &str) -> String {
        let key = (0..1000).map(|n| format!("{prefix}:{n}")).find(|key| self.locate(key) == shard);
        key.expect("the shard owns none of a thousand keys")
    }

    #[track_caller]
    pub fn metrics(&self) -> String {
        http(&self.admin_address(), "GET", "/metrics", &[], "").unwrap().body
    }

    /// The sum of the series called `name` that have all of `labels`; 0 if there are none.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let (series_name, label_text) = series.split_once('{').unwrap_or((series, ""));
            let has = |(label, text): &(&str, &str)| label_text.contains(&format!("{label}=\"{text}\""));
            (series_name == name && labels.iter().all(has)).then(|| value.parse::<f64>().unwrap())
        };
        self.metrics().lines().filter_map(value).sum()
    }
}

impl Party for Keyway {
    fn hosts(&self) -> Vec<Host> {
        let ports = vec![self.port.number(), self.admin_port.number()];
        vec![Host { process: self.process.id.clone(), ports, relays: Vec::new() }]
    }
}

impl Deref for Keyway {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
