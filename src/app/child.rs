//! Keeps the servers that keyway starts from outliving it.

use tokio::process::Command;

/// The programs that are looked for on `PATH`, in this order.
pub const SERVER_PROGRAMS: [&str; 2] = ["redis-server", "valkey-server"];

/// The child is killed when it is dropped and, on Linux, when this thread ends in any other way.
///
/// It gets no Ctrl-C from the terminal, so it runs for as long as this process needs it.
pub fn bind_to_this_process(command: &mut Command) -> &mut Command {
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, which is allowed between fork and exec.
    unsafe {
        use rustix::process::{Signal, set_parent_process_death_signal};
        command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
    }
    command.process_group(0).kill_on_drop(true)
}
