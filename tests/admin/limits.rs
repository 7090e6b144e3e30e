use std::io::{Read, Write};
use std::net::TcpStream;

use crate::error_of;
use crate::support::*;

const HEAD: &str = "POST /api/v1/freeze HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n";

fn send(keyway: &Keyway, bytes: &str) -> TcpStream {
    let mut stream = TcpStream::connect(keyway.admin_address()).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(bytes.as_bytes()).unwrap();
    stream
}

/// All that the server says before it closes the connection.
fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_large_body_or_head_is_refused() {
    let site = Deployment::start(1, 0, "");
    let (address, padded) = (site.keyway.admin_address(), format!("{{{}}}", " ".repeat(2 << 20)));
    let json = [("Content-Type", "application/json")];
    error_of(http(&address, "POST", "/api/v1/freeze", &json, &padded).unwrap(), 413);

    let declared = format!("{HEAD}Content-Length: 99999999999\r\n\r\n");
    let chunked =
        format!("{HEAD}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{padded}\r\n0\r\n\r\n", padded.len());
    for request in [declared, chunked] {
        assert!(answer(send(&site.keyway, &request)).starts_with("HTTP/1.1 413"));
    }
    assert_eq!(
        http(&address, "GET", "/healthz", &[("Cookie", &"x".repeat(300_000))], "").unwrap().status,
        431
    );
    assert_eq!(site.keyway.get("/topology")["frozen"], false);
}

#[test]
fn a_request_that_never_ends_is_cut_off() {
    let site = Deployment::start(1, 0, "");
    let [silent, half_a_head, half_a_body] =
        ["", HEAD, &format!("{HEAD}Content-Length: 2\r\n\r\n{{")].map(|bytes| send(&site.keyway, bytes));
    assert!(site.keyway.is_ready());
    assert!(answer(half_a_body).starts_with("HTTP/1.1 408"));
    assert!(!answer(half_a_head).contains("200 OK"));
    assert!(!answer(silent).contains("200 OK"));
    assert_eq!(site.keyway.get("/topology")["frozen"], false);
}

#[test]
fn idle_connections_are_bounded_and_lock_nobody_out() {
    let site = Deployment::start(1, 0, "");
    let idle: Vec<_> = (0..400).map(|_| send(&site.keyway, "")).collect();
    assert!(site.keyway.is_ready());
    let is_open = |stream: &&TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.peek(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!(idle.iter().filter(is_open).count() <= 256);
}
