//! A network namespace of one test's own, in which nftables drops packets.
//!
//! It has no name and only a loopback device, so the kernel removes it, rules and all, with the last
//! process in it. Every server stays on 127.0.0.1 and runs with a group id of its own. A connection is
//! marked with the group that opened it, because a socket that was closed no longer has an owner.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, io, thread};

use super::relay::Flow;

/// Packets are dropped as they arrive: TCP would notice a drop on the way out, and not back off.
const TABLE: &str = "
    add table ip test
    add chain ip test sent { type filter hook output priority 0; }
    add chain ip test received { type filter hook input priority 0; }";

/// Keep the mark on packets that are out of the window, or that follow a reset which was dropped.
const TRACKING: [(&str, &str); 3] =
    [("be_liberal", "1"), ("timeout_close", "120"), ("timeout_last_ack", "120")];

const OF_THIS_THREAD: &str = "/proc/thread-self/ns/net";

pub struct Namespace {
    own: File,
    previous: File,
}

impl Namespace {
    /// The group ids whose connections are marked.
    pub const GROUPS: Range<u32> = 40_000..40_256;

    /// Moves this thread, and the threads and processes that it starts, into a new namespace.
    pub fn enter() -> io::Result<Namespace> {
        let previous = File::open(OF_THIS_THREAD)?;
        // On another thread, so that a failure half-way leaves this one where it was.
        let own = thread::spawn(create).join().unwrap()?;
        system::join(&own)?;
        Ok(Namespace { own, previous })
    }

    /// Replaces the rules. Each names the group that opened a connection, the port, and what to drop.
    pub fn drop_only(&self, rules: &[(u32, u16, Flow)]) {
        let mut script = "flush chain ip test received".to_owned();
        for (group, port, flow) in rules {
            let direction = match flow {
                Flow::Requests => "ct direction original",
                Flow::Replies => "ct direction reply",
                Flow::Both => "",
            };
            script += &format!(
                "\nadd rule ip test received meta l4proto tcp ct mark {group} ct original proto-dst {port} {direction} drop"
            );
        }
        self.inside(|| execute("nft", &[&script])).unwrap();
    }

    /// Whether a connection has data that timed out and is not yet acknowledged.
    pub fn is_retransmitting(&self) -> bool {
        const SYN_SENT: &str = "02";
        let sockets = self.inside(|| fs::read_to_string("/proc/thread-self/net/tcp")).unwrap();
        sockets.lines().skip(1).any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let (state, timeouts) = (fields[3], fields[6]);
            state != SYN_SENT && timeouts != "00000000"
        })
    }

    /// Whichever thread asks, `work` cannot touch the machine's own firewall.
    fn inside<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        thread::scope(|scope| scope.spawn(|| system::join(&self.own).and_then(|()| work())).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // With `--test-threads 1`, the next test runs on the same thread.
        system::join(&self.previous).unwrap();
    }
}

fn create() -> io::Result<File> {
    system::unshare()?;
    execute("ip", &["link", "set", "lo", "up"])?;
    let marks = Namespace::GROUPS.map(|group| format!("{group} : {group}")).collect::<Vec<_>>().join(", ");
    let mark = format!("tcp flags & (syn | ack) == syn ct mark set meta skgid map {{ {marks} }}");
    execute("nft", &[&format!("{TABLE}\nadd rule ip test sent {mark}")])?;
    for (name, value) in TRACKING {
        fs::write(format!("/proc/sys/net/netfilter/nf_conntrack_tcp_{name}"), value)?;
    }
    File::open(OF_THIS_THREAD)
}

fn execute(program: &str, args: &[&str]) -> io::Result<()> {
    let path = format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default());
    // The group shows early whether servers can be given one.
    let output = Command::new(program).args(args).env("PATH", path).gid(Namespace::GROUPS.start).output()?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr))))
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;

    pub fn unshare() -> io::Result<()> {
        // SAFETY: takes no pointer, and this flag leaves the table of descriptors shared.
        check(unsafe { libc::unshare(libc::CLONE_NEWNET) })
    }

    pub fn join(namespace: &File) -> io::Result<()> {
        // SAFETY: takes no pointer, and the descriptor is open.
        check(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) })
    }

    fn check(result: libc::c_int) -> io::Result<()> {
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;
    use std::io;

    pub fn unshare() -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn join(_: &File) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
