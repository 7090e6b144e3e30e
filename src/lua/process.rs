//! Starts an interpreter, and ends it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

/// The only argument of a `keyway` that is an interpreter.
pub const VERB: &str = "lua-interpreter";

/// Dropping it kills the process.
pub struct Process(Option<Child>);

impl Process {
    /// Returns the proxy's end of the socket too, which does not block.
    pub fn start() -> io::Result<(Process, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let child = Command::new(own_binary()?)
            .arg0("keyway")
            .arg(VERB)
            .env_clear()
            // Ctrl-C must reach only the proxy, which lets its scripts finish.
            .process_group(0)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok((Process(Some(child)), ours))
    }
}

/// On Linux this is the running binary even after an upgrade has replaced the file.
fn own_binary() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}

impl Drop for Process {
    fn drop(&mut self) {
        let Some(mut child) = self.0.take() else { return };
        let _ = child.kill();
        // The kernel takes a while to free a large process, which a worker must not wait for.
        let _ = std::thread::Builder::new().name("reaper".into()).spawn(move || child.wait());
    }
}
