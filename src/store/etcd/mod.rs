//! The state of a fleet, in etcd.

mod failure;
mod gateway;
mod store;
mod wire;

pub use store::{Change, Etcd, Lease};

#[cfg(any(test, fuzzing))]
pub fn fuzz(body: &[u8]) {
    let _ = failure::Failure::of_answer(hyper::StatusCode::BAD_REQUEST, body);
    let _ = serde_json::from_slice::<wire::Range>(body);
    let _ = serde_json::from_slice::<wire::Streamed<wire::Watched>>(body);
}
