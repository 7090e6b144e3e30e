//! Accepts admin connections and bounds what each may cost.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::upgrade::NextOwner;
use crate::hub::Hub;
use crate::net::Stream;

const MAX_CONNECTIONS: usize = 256;
/// Room for a browser's cookies, which it sends to every port of a host.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// For the TLS handshake, and for each request's head, the idle time before it included.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a peer may go on sending after its answer. Closing on unread bytes would reset the
/// connection, and the answer that says what was wrong would be lost.
const LINGER: Duration = Duration::from_secs(1);
/// What a connection gets, once the server stops, to send the request that it was opened for.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(200);
/// An accept fails mostly for want of descriptors, which trying again at once does not cure.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The running HTTP server.
pub struct Server {
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    pub(super) fn start(
        listener: std::net::TcpListener,
        hub: Arc<Hub>,
        router: Router,
    ) -> io::Result<Server> {
        let listener = TcpListener::from_std(listener)?;
        let (stopping, tasks) = (CancellationToken::new(), TaskTracker::new());
        let acceptor = Acceptor { hub, router, stopping: stopping.clone() };
        tasks.spawn(stopping.clone().run_until_cancelled_owned(acceptor.accept(listener, tasks.clone())));
        Ok(Server { stopping, tasks })
    }

    /// Stops accepting, and waits up to `drain` for the requests under way.
    pub async fn stop(self, drain: Duration) {
        self.stopping.cancel();
        self.tasks.close();
        let _ = timeout(drain, self.tasks.wait()).await;
    }
}

#[derive(Clone)]
struct Acceptor {
    hub: Arc<Hub>,
    router: Router,
    stopping: CancellationToken,
}

impl Acceptor {
    async fn accept(self, listener: TcpListener, tasks: TaskTracker) {
        let mut open: VecDeque<JoinHandle<_>> = VecDeque::new();
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            open.retain(|connection| !connection.is_finished());
            // Close the oldest, so that idle sockets cannot lock out a health check.
            if open.len() >= MAX_CONNECTIONS
                && let Some(oldest) = open.pop_front()
            {
                oldest.abort();
            }
            open.push_back(tasks.spawn(self.clone().handshake(stream, peer)));
        }
    }

    async fn handshake(self, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        crate::net::tune((&stream).into())?;
        // Read for each connection, so that a reloaded certificate is used at once.
        let tls = self.hub.settings().admin_tls.clone();
        match tls {
            Some(tls) => {
                let stream = timeout(HEAD_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??;
                self.serve(stream, peer).await;
            }
            None => self.serve(stream, peer).await,
        }
        Ok(())
    }

    async fn serve(self, mut stream: impl Stream + 'static, peer: SocketAddr) {
        let router = TowerToHyperService::new(self.router);
        let next_owner = NextOwner::default();
        let service = service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(next_owner.clone());
            request.extensions_mut().insert(ConnectInfo(peer));
            router.call(request)
        });
        {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            let grace_over = async {
                self.stopping.cancelled().await;
                sleep(SHUTDOWN_GRACE).await;
            };
            tokio::select! {
                _ = connection.as_mut() => {}
                () = grace_over => {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                    return;
                }
            }
        }
        if let Some(receiver) = next_owner.take() {
            return receiver(Box::new(stream));
        }
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}
