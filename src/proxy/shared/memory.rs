//! What the buffers of each worker's clients take, as last counted.

use parking_lot::Mutex;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub total: usize,
    /// That of its largest client.
    pub largest: usize,
}

pub struct ClientMemory(Mutex<Vec<Usage>>);

impl ClientMemory {
    pub fn new(workers: usize) -> ClientMemory {
        ClientMemory(Mutex::new(vec![Usage::default(); workers]))
    }

    /// Takes a worker's count. If all together pass `limit`, returns the worker that has the largest client.
    pub fn report(&self, worker: usize, usage: Usage, limit: usize) -> Option<usize> {
        let mut workers = self.0.lock();
        workers[worker] = usage;
        let is_over = workers.iter().map(|usage| usage.total).sum::<usize>() > limit;
        (0..workers.len()).filter(|_| is_over).max_by_key(|&own| workers[own].largest)
    }
}
