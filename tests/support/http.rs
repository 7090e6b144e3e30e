//! Just enough HTTP/1.1 to ask for anything, also what a proper client would refuse to send.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde_json::Value;

use super::client::Client;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(value) = serde_json::from_str(&self.body) else { panic!("not JSON: {self:?}") };
        value
    }

    /// The JSON of a response that must be a success.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!((200..300).contains(&self.status), "{}: {}", self.status, self.body);
        self.json()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

/// One request on a new connection. `Host` is `address` unless `headers` has one.
pub fn http(
    address: &str,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> io::Result<Response> {
    http_over(Client::try_connect(address)?, address, method, path, headers, body)
}

/// As [`http`], on a connection that is already open, such as one with TLS.
pub fn http_over(
    mut stream: impl Read + Write,
    host: &str,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> io::Result<Response> {
    let length = body.len().to_string();
    let defaults = [("Host", host), ("Connection", "close"), ("Content-Length", &length)];
    let missing = |(name, _): &&(&str, &str)| !headers.iter().any(|(key, _)| key.eq_ignore_ascii_case(name));
    let head: String = defaults
        .iter()
        .filter(missing)
        .chain(headers)
        .map(|(key, value)| format!("{key}: {value}\r\n"))
        .collect();
    // A server may refuse a request and close before it has read all of it.
    let sent = stream.write_all(format!("{method} {path} HTTP/1.1\r\n{head}\r\n{body}").as_bytes());
    read_response(&mut BufReader::new(stream), method != "HEAD").map_err(|error| sent.err().unwrap_or(error))
}

fn read_response(input: &mut impl BufRead, has_body: bool) -> io::Result<Response> {
    let status = read_line(input)?.split(' ').nth(1).and_then(|code| code.parse().ok());
    let status = status.ok_or_else(|| io::Error::other("not an HTTP response"))?;
    let mut response = Response { status, headers: Vec::new(), body: String::new() };
    while let Some((name, value)) = read_line(input)?.split_once(':') {
        response.headers.push((name.to_lowercase(), value.trim().to_owned()));
    }
    let mut body = Vec::new();
    if response.header("transfer-encoding") == Some("chunked") && has_body {
        while let size @ 1.. = u64::from_str_radix(&read_line(input)?, 16).map_err(io::Error::other)? {
            input.take(size).read_to_end(&mut body)?;
            read_line(input)?;
        }
    } else if has_body {
        let length = response.header("content-length").and_then(|length| length.parse().ok());
        input.take(length.unwrap_or(u64::MAX)).read_to_end(&mut body)?;
    }
    response.body = String::from_utf8_lossy(&body).into_owned();
    Ok(response)
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    match input.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().to_owned()),
    }
}
