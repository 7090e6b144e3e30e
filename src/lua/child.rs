//! The interpreter's process: it drops all the privileges that it can, then serves the proxy's requests on
//! its standard input.

use std::cell::RefCell;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::{ExitCode, exit};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::frame::{self, HEADER, Run};
use super::vm::Vm;
use super::{MAX_MEMORY, Unproven, proof};
use crate::resp::{bulk, elements};

/// For the deepest values and syntax trees, also in a build without optimisation.
const STACK: usize = 64 << 20;
/// An interpreter whose values have taken more is replaced, which returns its memory to the system.
const BLOATED: usize = 32 << 20;

/// The socket to the proxy.
pub(super) struct Proxy(RefCell<BufReader<UnixStream>>);

impl Proxy {
    pub fn new(socket: UnixStream) -> Proxy {
        Proxy(RefCell::new(BufReader::with_capacity(64 << 10, socket)))
    }

    /// Sends a frame and returns the payload of the next one. Without a proxy there is nothing left to do.
    pub fn ask(&self, kind: u8, detail: u8, payload: &[u8]) -> Vec<u8> {
        self.send(kind, detail, payload).and_then(|()| self.receive()).map_or_else(|_| exit(0), |(_, it)| it)
    }

    fn send(&self, kind: u8, detail: u8, payload: &[u8]) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(HEADER + payload.len());
        frame::append(&mut bytes, kind, detail, |out| out.extend_from_slice(payload));
        self.0.borrow_mut().get_mut().write_all(&bytes)
    }

    fn receive(&self) -> io::Result<(u8, Vec<u8>)> {
        let (mut socket, mut header) = (self.0.borrow_mut(), [0; HEADER]);
        socket.read_exact(&mut header)?;
        let (kind, _, length) = frame::header(header);
        let mut payload = vec![0; length];
        socket.read_exact(&mut payload)?;
        Ok((kind, payload))
    }
}

/// The whole life of an interpreter.
pub fn serve() -> ExitCode {
    #[cfg(target_os = "linux")]
    // SAFETY: nothing in this process owns a descriptor yet. These are what the proxy itself has inherited.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0);
    }
    let Ok(socket) = io::stdin().as_fd().try_clone_to_owned() else { return ExitCode::FAILURE };
    let work = move || exit(take_orders(socket.into()).is_err().into());
    if std::thread::Builder::new().stack_size(STACK).spawn::<_, ()>(work).is_err() {
        return ExitCode::FAILURE;
    }
    // Only a second thread can notice that the proxy has died while a script loops.
    while poll(&mut [PollFd::new(&io::stdin(), PollFlags::HUP)], None) == Err(rustix::io::Errno::INTR) {}
    ExitCode::SUCCESS
}

fn take_orders(socket: UnixStream) -> Result<()> {
    confine()?;
    let proxy = Rc::new(Proxy::new(socket));
    let mut vm = Vm::new(proxy.clone()).map_err(|error| anyhow!("{error}"))?;
    loop {
        let (kind, payload) = proxy.receive()?;
        match kind {
            frame::RUN => {
                let reply = vm.run(&Run::decode(&payload).context("a malformed run")?);
                let is_bloated = vm.memory() + reply.len() > BLOATED;
                proxy.send(frame::DONE, is_bloated.into(), &reply)?;
            }
            frame::PROVE => {
                let mut fields = elements(&payload).context("a malformed order")?.map(bulk);
                let (source, function) =
                    (fields.next().flatten().unwrap_or_default(), fields.next().flatten());
                // A node may run it all the same: Redis 6 compiles a script inside a function's text.
                let proof = match vm.compiles(source) {
                    true => proof::prove(source, function),
                    false => Err(Unproven("it does not compile".into())),
                };
                proxy.send(
                    frame::PROOF,
                    (source.len() > BLOATED / 256).into(),
                    &serde_json::to_vec(&proof)?,
                )?;
            }
            _ => bail!("an unknown order"),
        }
    }
}

/// Leaves the process its socket, its memory and the clock.
fn confine() -> Result<()> {
    let limit = |resource, most| setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) });
    // One descriptor, since `poll` takes no more than the limit. It is in use.
    limit(Resource::Nofile, 1)?;
    for resource in [Resource::Core, Resource::Fsize, Resource::Nproc] {
        limit(resource, 0)?;
    }
    // Room for frames and the allocator beside Lua's own limit. It fails where a lower one is set.
    let _ = limit(Resource::Data, 3 * MAX_MEMORY as u64);
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    filter_system_calls()?;
    Ok(())
}

/// Any other call fails: even native code can then open nothing and signal nobody.
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn filter_system_calls() -> Result<()> {
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

    let allowed = [
        libc::SYS_recvfrom,
        libc::SYS_sendto,
        libc::SYS_read,
        libc::SYS_write,
        libc::SYS_ppoll,
        libc::SYS_brk,
        libc::SYS_mmap,
        libc::SYS_mremap,
        libc::SYS_mprotect,
        libc::SYS_madvise,
        libc::SYS_munmap,
        libc::SYS_futex,
        libc::SYS_getrandom,
        libc::SYS_clock_gettime,
        libc::SYS_restart_syscall,
        libc::SYS_rt_sigaction,
        libc::SYS_rt_sigreturn,
        libc::SYS_exit_group,
    ];
    let rules = allowed.into_iter().map(|call| (call, Vec::new())).collect();
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    let filter =
        SeccompFilter::new(rules, refusal, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?;
    // Some sandboxes and emulators have no such filters. The limits above hold there too.
    let _ = seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter)?);
    Ok(())
}
