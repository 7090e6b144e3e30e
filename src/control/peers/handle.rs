//! What the rest of control asks of the [`Mesh`], which runs as a task of its own.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::journals::Journals;
use super::link::{Duplex, Link, SILENCE_TIMEOUT};
use super::mesh::{Event, Mesh, Pairing, Status, hello};
use crate::control::health::Publisher;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Roster, State};
use crate::hub::Hub;
use crate::store::LinkReport;

/// How long a proxy that leaves waits for its peers to have heard that.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);

/// Clones share one mesh.
#[derive(Clone)]
pub struct Peers {
    hub: Arc<Hub>,
    state: Arc<State>,
    journals: Journals,
    events: mpsc::UnboundedSender<Event>,
    pub(super) status: watch::Receiver<Status>,
}

impl Peers {
    /// Closes every shard. They open as the returned task finds that safe.
    pub fn new(
        hub: &Arc<Hub>,
        state: &Arc<State>,
        roster: &Roster,
        dialer: &NodeDialer,
        publisher: &Arc<Publisher>,
        has_etcd: bool,
        pairing: Pairing,
    ) -> (Peers, impl Future<Output = ()> + use<>) {
        let journals = Journals::new(hub, state, roster, dialer, publisher);
        journals.close_all(&[]);
        let excludes_others = has_etcd && pairing.is_on_file && pairing.link.is_some();
        roster.report_links(LinkReport { excludes_others, ..LinkReport::default() });
        let (events, inbox) = mpsc::unbounded_channel();
        let mesh = Mesh::new(hub, state, roster, publisher, journals.clone(), events.clone(), has_etcd);
        let peers = Peers { hub: hub.clone(), state: state.clone(), journals, events, status: mesh.status() };
        let journals = peers.journals.clone();
        (peers, async move { _ = tokio::join!(journals.run(), mesh.run(inbox, pairing)) })
    }

    /// Takes an admin connection that another proxy has had upgraded.
    pub fn accept(&self, stream: impl Duplex + 'static) {
        self.handshake(stream, SILENCE_TIMEOUT, false);
    }

    /// A socket for the process that replaces this one.
    pub fn pair(&self) -> io::Result<OwnedFd> {
        let (own, other) = UnixStream::pair()?;
        // The new process sends its hello once it has started, or hangs up.
        self.handshake(own, Duration::MAX, true);
        Ok(other.into_std()?.into())
    }

    fn handshake(&self, stream: impl Duplex + 'static, limit: Duration, is_pair: bool) {
        let (accepting, events) = (Link::accept(stream, hello(&self.hub, &self.state)), self.events.clone());
        tokio::spawn(async move {
            match timeout(limit, accepting).await.map_err(anyhow::Error::from).flatten() {
                Ok(link) => _ = events.send(Event::Opened { link: link.into(), is_pair }),
                Err(error) => tracing::debug!("no link for locks: {error:#}"),
            }
        });
    }

    /// Why this proxy may not serve, if it may not.
    pub fn obstacle(&self) -> Option<String> {
        self.status.borrow().obstacle.clone()
    }

    /// Waits until this proxy may serve. Returns the obstacle if there still is one after `limit`.
    pub async fn join_within(&self, limit: Duration) -> Option<String> {
        let _ = timeout(limit, self.status.clone().wait_for(|status| status.obstacle.is_none())).await;
        self.obstacle()
    }

    /// Returns once each master has been asked for its journal.
    pub async fn first_round(&self) {
        self.journals.first_round().await;
    }

    /// Call once the workers have stopped: tells the peers, which then need not fence this proxy.
    pub async fn leave(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.events.send(Event::Leave(done));
        let _ = timeout(GOODBYE_TIMEOUT, is_done).await;
    }
}
