//! A client's connection: accepted, read, written and closed.

use std::mem;
use std::time::Duration;

use socket2::Socket;

use crate::proxy::io::{Batch, Frame, Stream};
use crate::proxy::rules::reply;
use crate::proxy::state::{Client, ClientKey, Job, Phase, RequestKey, Session, Source, Stage, Worker};
use crate::resp::{Limits, RequestScanner};

/// Room for any login, and little memory for a stranger.
const MAX_REQUEST_BEFORE_LOGIN: usize = 16 * 1024;
/// A blocking command that is still unsent this long after it came would take an element for nobody.
const FORSAKEN: Duration = Duration::from_millis(250);

impl Worker {
    pub(super) fn accept(&mut self, id: u64, socket: Socket) {
        let token = Source::Client(self.clients.next_key()).token();
        let tls = self.settings.client_tls.clone().map(rustls::ServerConnection::new).transpose().ok();
        let stream =
            tls.and_then(|tls| Stream::new(socket, tls.map(Into::into), self.poll.registry(), token).ok());
        let Some(stream) = stream else { return self.crew.client_left(self.number) };
        self.clients.insert(Client::new(id, stream, self.new_session(), self.now));
        self.tally.clients.set(self.clients.len() as u64);
    }

    pub fn new_session(&self) -> Session {
        Session::new(self.config().backend.db, self.accounts.anonymous())
    }

    #[inline]
    pub(super) fn read_client(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(key) else { return };
        if client.wants_input() {
            let mut scanner = client.scanner.take().or_else(|| self.spare.scanner.take()).unwrap_or_default();
            let known = client.input.len();
            let (batch, result) =
                client.input.read(&mut client.stream, &mut self.spare.client_scratch, scanner.wanted());
            client.ended = result.is_err();
            client.active = self.now;
            client.one_batch = client.first.is_none() && client.output.is_empty();
            self.tally.bytes_in.add((batch.bytes().len() - known) as u64);
            let used = self.take_requests(key, &batch, &mut scanner);
            let client = &mut self.clients[key];
            client.input.keep(batch, used, &mut self.spare.client_scratch);
            if scanner.is_midway() && client.phase == Phase::Open {
                client.scanner = Some(scanner);
            } else {
                scanner.reset();
                self.spare.scanner = Some(scanner);
            }
        }
        let client = &self.clients[key];
        if client.stream.needs_attention() || client.ended || self.deadline.is_some() {
            self.client_due(key);
        }
    }

    /// Queues the whole requests in `batch` and says how much of it is used up.
    #[inline(never)]
    fn take_requests(&mut self, key: ClientKey, batch: &Batch, scanner: &mut RequestScanner) -> usize {
        let (bytes, mut used) = (batch.bytes(), 0);
        let max_request = self.config().clients.max_request;
        while self.clients[key].phase == Phase::Open {
            let logged_in = self.clients[key].session.account.is_some();
            let limits = Limits {
                bytes: if logged_in { max_request } else { max_request.min(MAX_REQUEST_BEFORE_LOGIN) },
            };
            match scanner.scan(&bytes[used..], limits) {
                Ok(Some((len, args))) => {
                    used += len;
                    if !args.is_empty() {
                        let request = self.enqueue(key, batch.frame(args.frame()));
                        self.start(key, request, args);
                    }
                }
                Ok(None) => return used,
                Err(error) => {
                    let request = self.enqueue(key, Frame::new(b"*0\r\n"));
                    self.clients[key].phase = Phase::Closing;
                    self.finish(request, Frame::new(&reply::error(format!("ERR Protocol error: {error}"))));
                }
            }
        }
        bytes.len()
    }

    #[inline(always)]
    fn enqueue(&mut self, key: ClientKey, frame: Frame) -> RequestKey {
        let request = self.requests.insert(key, frame, self.now);
        let client = &mut self.clients[key];
        match client.last.replace(request) {
            Some(last) => self.requests[last].next = Some(request),
            None => client.first = Some(request),
        }
        client.queued += 1;
        client.queued_bytes += frame.len();
        request
    }

    /// Sends what can now be sent, writes the replies, and moves the connection towards its end.
    #[inline]
    pub(super) fn flush_client(&mut self, key: ClientKey) {
        let Some(client) = self.clients.get_mut(key) else { return };
        if client.unsent.is_some() {
            self.advance(key);
        }
        let gathers = self.gather_replies(key);
        let client = &mut self.clients[key];
        client.due = false;
        if !client.deaf && !gathers {
            let before = client.output.written();
            if client.output.flush(&mut client.stream, self.poll.registry()).is_err() {
                client.deafen();
            }
            if client.output.written() > before {
                self.tally.bytes_out.add(client.output.written() - before);
                client.active = self.now;
            }
            client.output.return_buffer(&mut self.spare.outputs);
            client.oversize = client.oversize.min(client.output.len() + client.early_bytes);
        }
        if client.wants_input() {
            self.unread.push(Source::Client(key));
        }
        if client.phase != Phase::Open
            || client.ended
            || client.stream.has_hung_up()
            || self.deadline.is_some()
        {
            self.wind_down(key);
        }
    }

    #[cold]
    fn wind_down(&mut self, key: ClientKey) {
        let client = &self.clients[key];
        let blocked = client.first.filter(|&first| self.requests[first].job.blocks());
        if let Some(request) = blocked.filter(|_| client.ended || client.stream.has_hung_up()) {
            self.forsake(key, request);
        }
        let client = &mut self.clients[key];
        let mid_request = client.input.len() > 0 || client.stream.is_readable();
        let mid_transaction = client.session.transaction.is_some() || client.session.watch.is_some();
        let drained = self.deadline.is_some() && !mid_request && !mid_transaction && client.unsent.is_none();
        if client.phase == Phase::Open && (client.ended || drained) {
            client.phase = Phase::Closing;
        }
        if client.phase == Phase::Closing
            && client.first.is_none()
            && client.output.is_empty()
            && !client.stream.has_backlog()
        {
            client.stream.finish();
            client.phase = Phase::Lingering;
            self.end_session(key);
            self.lingering.push_back((key, self.clients[key].id, self.now));
            self.unread.push(Source::Client(key));
        }
        let client = &self.clients[key];
        if client.phase == Phase::Dead || (client.phase == Phase::Lingering && client.ended) {
            self.remove_client(key);
        }
    }

    /// Passes a hang-up on to the node, which answers a command that need not block and drops any other.
    fn forsake(&mut self, key: ClientKey, blocked: RequestKey) {
        let request = &self.requests[blocked];
        if request.pending == 0 && self.now - request.arrived > FORSAKEN {
            return self.drop_requests(key);
        }
        for link in self.clients[key].leases.clone() {
            if self.links[link].blocks && !self.links[link].forsaken {
                let now = self.now;
                let link = self.link_due(link);
                (link.forsaken, link.progress) = (true, now);
            }
        }
    }

    /// Closes the connection once the replies that it already has are written.
    pub(super) fn drop_requests(&mut self, key: ClientKey) {
        self.abandon_requests(key, None);
        let client = self.client_due(key);
        if client.phase == Phase::Open {
            client.phase = Phase::Closing;
        }
    }

    /// Drops the client at the end of the turn, with all that it has not been sent.
    pub fn cut_off(&mut self, key: ClientKey) {
        let client = self.client_due(key);
        client.phase = Phase::Dead;
        client.deafen();
    }

    fn remove_client(&mut self, key: ClientKey) {
        self.abandon_requests(key, None);
        self.end_session(key);
        if self.clients.remove(key).waiting {
            self.waiting.retain(|&own| own != key);
        }
        self.tally.clients.set(self.clients.len() as u64);
        self.crew.client_left(self.number);
    }

    /// Gives back what the session holds outside the client.
    pub fn end_session(&mut self, key: ClientKey) {
        self.unwatch(key);
        self.unsubscribe_all(key);
    }

    /// Forgets the client's requests behind `kept`. The replies of those already sent go to nobody.
    pub fn abandon_requests(&mut self, key: ClientKey, kept: Option<RequestKey>) {
        let client = &mut self.clients[key];
        let mut next = match kept {
            Some(kept) => self.requests[kept].next.take(),
            None => client.first.take(),
        };
        (client.last, client.unsent) = (kept, None);
        while let Some(own) = next {
            let request = &mut self.requests[own];
            (next, request.client) = (request.next, None);
            client.queued -= 1;
            let held =
                if request.stage == Stage::Done { &mut client.early_bytes } else { &mut client.queued_bytes };
            *held -= request.bytes.frame().len();
            if request.pending == 0 {
                self.requests.remove(own);
            } else {
                request.job = Job::Forward;
            }
        }
        if kept.is_none() && mem::take(&mut client.exclusive) {
            self.end_leases(key);
        }
    }
}
