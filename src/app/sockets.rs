//! The listening sockets of a process: bound by it, or inherited from the one that it replaces.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::{fs, io};

use anyhow::{Context, Result, bail};

use crate::config::Config;
use crate::net::{Listen, Listener};

pub struct Sockets {
    clients: Vec<Socket>,
    admin: Socket,
    admin_address: SocketAddr,
}

struct Socket {
    /// As the config has it, perhaps with port 0.
    configured: Listen,
    bound: Listen,
    listener: Listener,
}

/// Descriptors from another process, each with the name that it had there.
#[derive(Default)]
pub struct Inherited(pub Vec<(String, OwnedFd)>);

impl Inherited {
    /// Whether any is a listener that `config` asks for.
    pub fn has_socket_of(&self, config: &Config) -> bool {
        let clients = config.listen.iter().map(|listen| name("clients", listen));
        let mut wanted = clients.chain([name("admin", &Listen::Tcp(config.admin.listen))]);
        wanted.any(|wanted| self.0.iter().any(|(own, _)| *own == wanted))
    }

    pub fn take(&mut self, name: &str) -> Option<OwnedFd> {
        let position = self.0.iter().position(|(own, _)| own == name)?;
        Some(self.0.remove(position).1)
    }
}

impl Sockets {
    pub fn open(config: &Config, inherited: &mut Inherited) -> Result<Sockets> {
        let mut open = |listen: &Listen, role| Socket::open(listen, inherited.take(&name(role, listen)));
        let clients = config.listen.iter().map(|listen| open(listen, "clients")).collect::<Result<_>>()?;
        let admin = open(&Listen::Tcp(config.admin.listen), "admin")?;
        let Listen::Tcp(admin_address) = admin.bound else { bail!("the admin API needs a TCP address") };
        Ok(Sockets { clients, admin, admin_address })
    }

    /// The descriptors, under the names that [`Sockets::open`] looks for.
    pub fn named(&self) -> Vec<(String, BorrowedFd<'_>)> {
        let roles = self.clients.iter().map(|socket| ("clients", socket)).chain([("admin", &self.admin)]);
        roles.map(|(role, socket)| (name(role, &socket.configured), socket.descriptor())).collect()
    }

    pub fn client_addresses(&self) -> impl Iterator<Item = &Listen> {
        self.clients.iter().map(|socket| &socket.bound)
    }

    pub fn client_listeners(&self) -> io::Result<Vec<Listener>> {
        self.clients.iter().map(|socket| socket.listener.try_clone()).collect()
    }

    pub fn admin_listener(&self) -> io::Result<TcpListener> {
        Ok(self.admin.descriptor().try_clone_to_owned()?.into())
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// Closes the sockets and removes their files. Call it only when no other process shares them.
    pub fn remove(self) {
        for socket in self.clients {
            if let Listen::Unix { path, .. } = socket.bound {
                // A file that is left behind is replaced at the next start.
                let _ = fs::remove_file(path);
            }
        }
    }
}

impl Socket {
    fn open(listen: &Listen, inherited: Option<OwnedFd>) -> Result<Socket> {
        let listener = match (listen, inherited) {
            (Listen::Tcp(_), Some(descriptor)) => Listener::Tcp(descriptor.into()),
            (Listen::Unix { .. }, Some(descriptor)) => Listener::Unix(descriptor.into()),
            (_, None) => match listen.bind() {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => bail!(
                    "cannot listen on {listen}: the address is in use; choose another, or replace the keyway \
                     that has it with `keyway run --takeover`"
                ),
                bound => bound.with_context(|| format!("cannot listen on {listen}"))?,
            },
        };
        let bound = match &listener {
            Listener::Tcp(listener) => Listen::Tcp(listener.local_addr()?),
            Listener::Unix(_) => listen.clone(),
        };
        Ok(Socket { configured: listen.clone(), bound, listener })
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.listener {
            Listener::Tcp(listener) => listener.as_fd(),
            Listener::Unix(listener) => listener.as_fd(),
        }
    }
}

fn name(role: &str, listen: &Listen) -> String {
    format!("{role} {listen}")
}
