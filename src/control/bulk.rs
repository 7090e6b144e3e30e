//! The thread for bulk work: copies, audits, samples and advice.
//!
//! Probes and failover run on control's thread, and such work would delay them there. Commits stay
//! on control's thread too, since failover waits for their lock.

use std::{io, panic, thread};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio_util::task::AbortOnDropHandle;

use crate::control::error::ControlError;

/// Runs `work` on the bulk thread, and stops it if this future is dropped.
///
/// The links that `work` uses must have been opened on that thread.
pub async fn run<T, E>(work: impl Future<Output = Result<T, E>> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<ControlError> + Send + 'static,
{
    let unavailable =
        |error| ControlError::Unavailable(format!("cannot start the thread for bulk work: {error}"));
    match AbortOnDropHandle::new(runtime().map_err(unavailable)?.spawn(work)).await {
        Ok(result) => result,
        // Its runtime never stops, so the task can only have panicked.
        Err(error) => panic::resume_unwind(error.into_panic()),
    }
}

/// Starts the thread at its first use. It lasts as long as the process.
fn runtime() -> io::Result<Handle> {
    static STARTED: Mutex<Option<Handle>> = Mutex::new(None);
    let mut started = STARTED.lock();
    if let Some(handle) = &*started {
        return Ok(handle.clone());
    }
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name("bulk".to_owned())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(started.insert(handle).clone())
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tokio::sync::oneshot;

    use super::{ControlError, run};

    #[tokio::test]
    async fn the_caller_runs_on_while_the_work_blocks_its_thread() {
        let ((begun, has_begun), (release, released)) = (oneshot::channel(), mpsc::channel());
        let work = run(async move {
            begun.send(()).unwrap();
            Ok::<u8, ControlError>(released.recv().unwrap())
        });
        let (answer, ()) = tokio::join!(work, async {
            has_begun.await.unwrap();
            release.send(7).unwrap();
        });
        assert_eq!(answer.unwrap(), 7);
    }
}
