//! Child processes and folders that never outlive the tests.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use parking_lot::Mutex;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

use super::network::next_group;
use super::wait::wait_for;

/// A shell that leads the process group of every child. Its input closes when the tests' process
/// ends, even by `SIGKILL`, and it then takes the group and the scratch folders with it.
struct Reaper {
    shell: Child,
    scratch: PathBuf,
}

static REAPER: LazyLock<Reaper> = LazyLock::new(|| {
    // Not the system's temporary folder, whose name on macOS leaves no room for a unix socket's.
    let scratch = tempfile::Builder::new().prefix("keyway-test-").tempdir_in("/tmp").unwrap().keep();
    let shell = Command::new("sh")
        .args(["-c", r#"trap '' HUP; read -r _; rm -rf "$0"; kill -s KILL 0"#])
        .arg(&scratch)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .expect("cannot start sh");
    Reaper { shell, scratch }
});

/// Makes what `command` starts, and its children, end with the tests.
///
/// Their temporary files go then too, such as the upgrade socket of a proxy that a test has killed.
pub fn supervised(command: &mut Command) -> &mut Command {
    if command.get_envs().all(|(name, _)| name != "TMPDIR") {
        command.env("TMPDIR", &REAPER.scratch);
    }
    command.process_group(REAPER.shell.id() as i32)
}

/// A command for `program` that goes through `wrapper`, if that has any words.
pub fn wrapped(wrapper: &[String], program: PathBuf) -> Command {
    let Some((first, rest)) = wrapper.split_first() else { return Command::new(program) };
    let mut command = Command::new(first);
    command.args(rest).arg(program);
    command
}

/// An empty folder, removed when dropped.
pub fn scratch_dir() -> TempDir {
    tempfile::Builder::new().prefix("t").tempdir_in(&REAPER.scratch).unwrap()
}

/// What a program left when it ended.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self.stdout
    }
}

/// Runs a program to its end, which must come within [`TIMEOUT`](super::wait::TIMEOUT).
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    let dir = scratch_dir();
    let (stdout, stderr) = (dir.path().join("stdout"), dir.path().join("stderr"));
    let mut child = spawn(command.stdout(append_to(&stdout)).stderr(append_to(&stderr)));
    let status = wait_for(&format!("{command:?} ends"), || child.try_wait().unwrap());
    Finished { code: status.code(), stdout: read_text(&stdout), stderr: read_text(&stderr) }
}

/// Names a server over all its restarts.
#[derive(Clone)]
pub(super) struct ProcessId {
    /// Its number, if it started in a [`Network`](super::Network).
    pub group: Option<u32>,
    pid: Arc<AtomicU32>,
    latest: Arc<Mutex<Option<Listing>>>,
}

struct Listing {
    started: Instant,
    connections: Vec<String>,
}

impl ProcessId {
    /// Its TCP connections, each as `local->remote`.
    ///
    /// Callers that wait share one listing. A server that redials faster than `lsof` runs would otherwise
    /// start ever more of them.
    pub fn connections(&self) -> Vec<String> {
        let asked = Instant::now();
        let mut latest = self.latest.lock();
        latest.take_if(|listing| listing.started < asked);
        let list = || Listing { started: Instant::now(), connections: self.list_connections() };
        latest.get_or_insert_with(list).connections.clone()
    }

    fn list_connections(&self) -> Vec<String> {
        let pid = self.pid.load(Relaxed).to_string();
        let lsof = Command::new("lsof").args(["-bnPw", "-Fn", "-a", "-i4TCP", "-p", &pid]).output();
        let listing =
            String::from_utf8(lsof.expect("cannot start lsof; scripts/test installs it").stdout).unwrap();
        listing.lines().filter_map(|line| line.strip_prefix('n')).map(str::to_owned).collect()
    }
}

/// A server: killed when dropped, with both output streams in one log.
pub struct Process {
    command: Mutex<Command>,
    child: Mutex<Child>,
    pub(super) id: ProcessId,
    logs: TempDir,
    /// The lines of its log that a failing test prints.
    lines_shown: usize,
}

impl Process {
    #[track_caller]
    pub fn start(mut command: Command) -> Process {
        let logs = scratch_dir();
        let log = logs.path().join("log");
        let group = next_group();
        if let Some((group, true)) = group {
            command.gid(group);
        }
        let child = spawn(command.stdin(Stdio::null()).stdout(append_to(&log)).stderr(append_to(&log)));
        let id = ProcessId {
            group: group.map(|(group, _)| group),
            pid: Arc::new(child.id().into()),
            latest: Arc::default(),
        };
        Process { command: Mutex::new(command), child: Mutex::new(child), id, logs, lines_shown: 150 }
    }

    /// Keeps its log out of a failing test's output.
    pub fn quiet(mut self) -> Process {
        self.lines_shown = 0;
        self
    }

    pub fn pid(&self) -> u32 {
        self.child.lock().id()
    }

    /// Everything that it wrote, over all its restarts.
    pub fn log(&self) -> String {
        read_text(&self.log_path())
    }

    pub fn log_path(&self) -> PathBuf {
        self.logs.path().join("log")
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_for(&format!("the log has {text:?}"), || self.log().contains(text).then_some(()));
    }

    pub fn signal(&self, signal: Signal) {
        let mut child = self.child.lock();
        // The id of a child that was waited for may be another process's by now.
        if child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&child), signal).unwrap();
        }
    }

    /// Stops it as a hung machine would: its sockets stay open and nothing answers.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Ends it as a crash would.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.child.lock().wait().unwrap();
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        wait_for("the process exits", || self.exit_status())
    }

    /// Kills it if it still runs, and runs the same command again.
    pub fn respawn(&self) {
        self.kill();
        *self.child.lock() = spawn(&mut self.command.lock());
        self.id.pid.store(self.pid(), Relaxed);
    }

    /// Waits for `ready`, and fails at once if the process ends first.
    #[track_caller]
    pub fn wait_until_up(&self, mut ready: impl FnMut() -> bool) {
        let name = self.name();
        let outcome = wait_for(&format!("{name} is up"), || match self.exit_status() {
            Some(status) => Some(Err(status)),
            None => ready().then_some(Ok(())),
        });
        if let Err(status) = outcome {
            panic!("{name} ended with {status}:\n{}", self.log());
        }
    }

    /// Its resident memory in bytes.
    pub fn memory(&self) -> u64 {
        let kibibytes = match fs::read_to_string(format!("/proc/{}/status", self.pid())) {
            Ok(status) => status.split_once("VmRSS:").expect("the process has ended").1.to_owned(),
            Err(_) => run(Command::new("ps").args(["-o", "rss=", "-p", &self.pid().to_string()])).success(),
        };
        kibibytes.split_whitespace().next().unwrap().parse::<u64>().unwrap() * 1024
    }

    fn name(&self) -> String {
        Path::new(self.command.lock().get_program()).file_name().unwrap().to_string_lossy().into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() && self.lines_shown > 0 {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(self.lines_shown)..].join("\n");
            eprintln!("---- log of {} ({}) ----\n{tail}", self.name(), self.pid());
        }
    }
}

#[track_caller]
fn spawn(command: &mut Command) -> Child {
    match supervised(command).spawn() {
        Ok(child) => child,
        Err(error) => panic!("cannot start {:?}: {error}; scripts/test installs it", command.get_program()),
    }
}

fn append_to(path: &Path) -> File {
    File::options().create(true).append(true).open(path).unwrap()
}

fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
