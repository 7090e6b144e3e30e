//! The admin HTTP server, and the life of the process: signals, logs and the restart.

#[path = "../support/mod.rs"]
mod support;

mod guards;
mod limits;
mod logs;
mod metrics;
mod restart;
mod routes;
mod signals;
mod tls;

use support::{Keyway, Response, wait_for};

/// Checks the status and the one shape of an error, and returns its text.
#[track_caller]
fn error_of(response: Response, status: u16) -> String {
    assert_eq!(response.status, status, "{response:?}");
    assert_eq!(response.header("content-type"), Some("application/json"));
    let body = response.json();
    assert_eq!(body.as_object().unwrap().len(), 1, "{body}");
    body["error"].as_str().unwrap().to_owned()
}

/// The messages of the events of one kind.
#[track_caller]
fn events(keyway: &Keyway, kind: &str) -> Vec<String> {
    let events = keyway.get("/events");
    let of_kind = events.as_array().unwrap().iter().filter(|event| event["kind"] == kind);
    of_kind.map(|event| event["message"].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn wait_for_event(keyway: &Keyway, kind: &str, text: &str) -> String {
    wait_for(&format!("an event says {text:?}"), || {
        events(keyway, kind).into_iter().find(|message| message.contains(text))
    })
}
