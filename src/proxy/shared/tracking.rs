//! What client-side caching needs across workers: finding the client that `REDIRECT` names, and reaching it.

use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::proxy::handle::ClientHandle;

/// A client of any worker. Handles are used again, so the id tells whether it is still there.
#[derive(Clone, Copy)]
pub struct ClientAddress {
    pub worker: usize,
    pub handle: ClientHandle,
    pub id: u64,
}

/// An invalidation on its way to the client that a tracking one has named.
pub struct Redirected {
    pub from: ClientAddress,
    pub to: ClientAddress,
    /// The sender's user, if that is limited and so may reach only its own connections.
    pub limited_user: Option<String>,
    /// An encoded array of names; `None` for all keys.
    pub keys: Option<Vec<u8>>,
}

/// The worker and the handle of every client of the process, by id.
#[derive(Default)]
pub struct Directory(Mutex<HashMap<u64, (u32, ClientHandle)>>);

impl Directory {
    pub fn add(&self, client: ClientAddress) {
        self.0.lock().insert(client.id, (client.worker as u32, client.handle));
    }

    pub fn remove(&self, id: u64) {
        self.0.lock().remove(&id);
    }

    pub fn find(&self, id: u64) -> Option<ClientAddress> {
        self.0.lock().get(&id).map(|&(worker, handle)| ClientAddress { worker: worker as usize, handle, id })
    }
}

/// What a client has given to `CONFIG SET tracking-table-max-keys`. Zero is no limit, as in Redis.
#[derive(Default)]
pub struct TableLimit(AtomicUsize);

impl TableLimit {
    /// Takes a setting that the nodes have accepted, if it is this one.
    pub fn note(&self, name: &[u8], value: &[u8]) {
        let keys = crate::resp::integer(value).and_then(|keys| keys.try_into().ok());
        if let Some(keys) = keys.filter(|_| name.eq_ignore_ascii_case(b"tracking-table-max-keys")) {
            self.0.store(keys, Ordering::Relaxed);
        }
    }

    /// It can only lower the limit of the config.
    pub fn within(&self, configured: usize) -> usize {
        match self.0.load(Ordering::Relaxed) {
            0 => configured,
            keys => keys.min(configured),
        }
    }
}
