//! The temporary servers that read and write RDB files, so that keyway needs no parser for them.
//!
//! Each listens only on a unix socket in a private folder, and never outlives this process.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf, absolute};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use tempfile::TempDir;
use tokio::net::UnixStream;
use tokio::process::{Child, Command};

use super::rdb;
use crate::app::{SERVER_PROGRAMS, bind_to_this_process};
use crate::net::Connection;

const POLL: Duration = Duration::from_millis(5);
/// A save takes as long as it takes.
const NO_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// The limits are high enough for any data that a node may hold.
const SETTINGS: [[&str; 2]; 6] = [
    ["--port", "0"],
    ["--save", ""],
    ["--loglevel", "warning"],
    ["--databases", "1024"],
    ["--proto-max-bulk-len", "4gb"],
    ["--client-query-buffer-limit", "4gb"],
];
/// Words from the warnings that a server logs at every start, which explain no failure.
const STARTUP_LINES: [&str; 6] =
    ["WARNING", "Warning", "is starting", "version=", "Configuration loaded", "Server initialized"];

#[derive(Args)]
pub struct Servers {
    /// The server that reads or writes RDB files here [default: redis-server or valkey-server on PATH]
    #[arg(long, value_name = "PROGRAM", env = "KEYWAY_SERVER")]
    server: Option<PathBuf>,
    /// A module for that server to load; may be repeated
    #[arg(long = "module", value_name = "FILE")]
    modules: Vec<PathBuf>,
}

pub struct Server {
    /// Where it saves.
    pub file: PathBuf,
    child: Child,
    dir: TempDir,
}

/// How a start ended.
enum Start {
    Serving(Server),
    NoProgram,
    /// With the first complaint in its log.
    Exited(String),
}

impl Servers {
    /// An empty server that saves to `file`.
    pub async fn start(&self, file: &Path) -> Result<Server> {
        let _ = fs::remove_file(file);
        for program in self.programs() {
            match self.launch(program, private_dir()?, file).await? {
                Start::Serving(server) => return Ok(server),
                Start::NoProgram => {}
                Start::Exited(complaint) => bail!("{} did not start: {complaint}", program.display()),
            }
        }
        Err(self.missing("to copy keys, a backup"))
    }

    /// A server with the keys of `file`, to which it never writes.
    pub async fn load(&self, file: &Path) -> Result<Server> {
        let (format, shown) = (rdb::format_of(file)?, file.display());
        let mut too_old = Vec::new();
        for program in self.programs() {
            let dir = private_dir()?;
            let link = dir.path().join("dump.rdb");
            symlink(absolute(file)?, &link)?;
            match self.launch(program, dir, &link).await? {
                Start::Serving(server) => return Ok(server),
                Start::NoProgram => {}
                Start::Exited(said) if said.contains("RDB format version") || said.contains("signature") => {
                    too_old.push(program.display().to_string());
                }
                Start::Exited(said) if said.to_lowercase().contains("module") => {
                    bail!("cannot read {shown}: {said}; name the nodes' modules with --module")
                }
                Start::Exited(said) => bail!("cannot read {shown}, which may be torn or damaged: {said}"),
            }
        }
        if too_old.is_empty() {
            return Err(self.missing("a restore"));
        }
        bail!(
            "{shown} has the format {format}, which is too new for the {} here; with --server, name one as \
             new as the server that wrote the file",
            too_old.join(" and the ")
        )
    }

    fn programs(&self) -> Vec<&Path> {
        self.server.as_deref().map_or(SERVER_PROGRAMS.map(Path::new).to_vec(), |program| vec![program])
    }

    fn missing(&self, purpose: &str) -> anyhow::Error {
        match &self.server {
            Some(program) => anyhow!("there is no {}; check --server or KEYWAY_SERVER", program.display()),
            None => anyhow!(
                "{purpose} needs redis-server or valkey-server on the machine where the command runs; \
                 put one on PATH, or name it with --server"
            ),
        }
    }

    async fn launch(&self, program: &Path, dir: TempDir, file: &Path) -> Result<Start> {
        let log = File::create(dir.path().join("log"))?;
        let mut command = Command::new(program);
        command.args(SETTINGS.as_flattened()).arg("--unixsocket").arg(dir.path().join("socket"));
        command.arg("--dir").args(file.parent()).arg("--dbfilename").args(file.file_name());
        for module in &self.modules {
            command.arg("--loadmodule").arg(absolute(module)?);
        }
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = match bind_to_this_process(&mut command).spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Start::NoProgram),
            spawned => spawned.with_context(|| format!("cannot run {}", program.display()))?,
        };
        let mut server = Server { file: file.to_owned(), child, dir };
        while server.call("PING").await.is_err() {
            if let Some(status) = server.child.try_wait()? {
                let log = fs::read(server.dir.path().join("log"))?;
                return Ok(Start::Exited(
                    complaint(&String::from_utf8_lossy(&log)).unwrap_or(status.to_string()),
                ));
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(Start::Serving(server))
    }
}

impl Server {
    pub async fn connect(&self) -> Result<UnixStream> {
        UnixStream::connect(self.dir.path().join("socket")).await.context("the temporary server has stopped")
    }

    pub async fn save(&self) -> Result<()> {
        self.call("SAVE").await.map_err(|error| {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            anyhow!("cannot write {}: {}", self.file.display(), complaint(&log).unwrap_or(error.to_string()))
        })
    }

    async fn call(&self, command: &str) -> Result<()> {
        let mut connection = Connection::over(Box::new(self.connect().await?), NO_TIMEOUT);
        Ok(connection.call(&[command]).await.map(drop)?)
    }
}

fn private_dir() -> Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    let made = builder.prefix("keyway-").permissions(PermissionsExt::from_mode(0o700)).tempdir();
    made.context("cannot make a temporary folder")
}

fn complaint(log: &str) -> Option<String> {
    let mut warnings = log.lines().filter_map(|line| Some(line.split_once(" # ")?.1));
    let complaint = warnings.find(|line| !STARTUP_LINES.iter().any(|words| line.contains(words)));
    Some(complaint.or(log.lines().last())?.trim_end_matches('.').to_owned())
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(file: &[u8]) {
    rdb::fuzz(file);
    let _ = complaint(&String::from_utf8_lossy(file));
}
