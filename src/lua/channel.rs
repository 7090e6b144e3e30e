//! The proxy's side of the protocol with one interpreter, without I/O.
//!
//! A script may have taken the interpreter over, so nothing that it says is believed unchecked.

use std::collections::HashSet;

use bytes::{Buf, Bytes, BytesMut};

use super::frame::{self, HEADER, MAX_PAYLOAD, Run};
use super::proof::Proof;
use crate::resp::{Protocol, ReplyScanner, write};

/// An interpreter keeps all that it has compiled. Beyond these it is replaced.
const MAX_SOURCES: usize = 1000;
const MAX_SOURCE_BYTES: usize = 16 << 20;
const MAX_LOG_LINE: usize = 1024;

#[derive(Debug)]
pub enum Message {
    /// `redis.call` or `redis.pcall`, as a request that is yet to be scanned. It awaits a reply.
    Call {
        request: Bytes,
        protocol: Protocol,
        no_writes: bool,
        allows_oom: bool,
    },
    /// `redis.acl_check_cmd`. It awaits 1, 0 or an error.
    Check {
        request: Bytes,
    },
    /// `redis.log`, with a level from 0 for debug to 3 for a warning. It awaits any reply.
    Log {
        level: u8,
        text: String,
    },
    /// One whole reply for the client.
    Done(Bytes),
    Proof(Proof),
}

#[derive(Debug, thiserror::Error)]
#[error("the interpreter broke its protocol")]
pub struct Broken;

#[derive(Default)]
pub struct Channel {
    output: Vec<u8>,
    written: usize,
    input: BytesMut,
    /// Whether it is the interpreter's turn.
    is_asked: bool,
    is_running: bool,
    is_bloated: bool,
    sources: HashSet<Vec<u8>>,
    source_bytes: usize,
}

impl Channel {
    pub fn run(&mut self, run: &Run) {
        let is_new = !self.sources.contains(run.sha);
        if is_new {
            self.sources.insert(run.sha.to_vec());
            self.source_bytes += run.source.len();
        }
        self.is_running = true;
        self.send(frame::RUN, |out| run.encode(out, is_new));
    }

    /// Asks what a script can call, or one function of a library.
    pub fn prove(&mut self, source: &[u8], function: Option<&[u8]>) {
        self.is_running = true;
        self.send(frame::PROVE, |out| {
            write::array(out, 2);
            write::bulk(out, source);
            frame::optional(out, function);
        });
    }

    pub fn reply(&mut self, reply: &[u8]) {
        self.send(frame::REPLY, |out| out.extend_from_slice(reply));
    }

    fn send(&mut self, kind: u8, fill: impl FnOnce(&mut Vec<u8>)) {
        frame::append(&mut self.output, kind, 0, fill);
        self.is_asked = true;
    }

    /// Whether it has finished, and is fit for another script.
    pub fn is_reusable(&self) -> bool {
        let is_full = self.sources.len() >= MAX_SOURCES || self.source_bytes >= MAX_SOURCE_BYTES;
        !self.is_running && !self.is_bloated && !is_full
    }

    pub fn unwritten(&self) -> &[u8] {
        &self.output[self.written..]
    }

    pub fn wrote(&mut self, bytes: usize) {
        self.written += bytes;
        if self.written == self.output.len() {
            self.written = 0;
            self.output.clear();
            self.output.shrink_to(64 << 10);
        }
    }

    /// Takes bytes from the interpreter, and returns its message once that is whole.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<Option<Message>, Broken> {
        if !self.is_asked || !self.output.is_empty() {
            return Err(Broken);
        }
        self.input.extend_from_slice(bytes);
        let Some(&header) = self.input.first_chunk() else { return Ok(None) };
        let (kind, detail, length) = frame::header(header);
        if length > MAX_PAYLOAD || self.input.len() > HEADER + length {
            return Err(Broken);
        } else if self.input.len() < HEADER + length {
            return Ok(None);
        }
        let mut payload = std::mem::take(&mut self.input).freeze();
        payload.advance(HEADER);
        self.is_asked = false;
        self.message(kind, detail, payload).map(Some).ok_or(Broken)
    }

    fn message(&mut self, kind: u8, detail: u8, payload: Bytes) -> Option<Message> {
        let message = match kind {
            frame::CALL => Message::Call {
                request: payload,
                protocol: if detail & frame::RESP3 == 0 { Protocol::Resp2 } else { Protocol::Resp3 },
                no_writes: detail & frame::NO_WRITES != 0,
                allows_oom: detail & frame::ALLOW_OOM != 0,
            },
            frame::CHECK => Message::Check { request: payload },
            frame::LOG => {
                let text = String::from_utf8_lossy(&payload[..payload.len().min(MAX_LOG_LINE)]);
                Message::Log { level: detail, text: text.into_owned() }
            }
            frame::DONE if is_one_reply(&payload) => Message::Done(payload),
            frame::PROOF => Message::Proof(serde_json::from_slice(&payload).ok()?),
            _ => return None,
        };
        if let Message::Done(_) | Message::Proof(_) = message {
            (self.is_running, self.is_bloated) = (false, detail != 0);
        }
        Some(message)
    }
}

/// Anything else would put its client's replies out of step.
fn is_one_reply(bytes: &[u8]) -> bool {
    !bytes.starts_with(b">") && ReplyScanner::default().scan(bytes) == Ok(Some(bytes.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(kind: u8, payload: &[u8], excess: &[u8]) -> Result<Option<Message>, Broken> {
        let (mut channel, mut bytes) = (Channel::default(), Vec::new());
        channel.prove(b"", None);
        channel.wrote(channel.unwritten().len());
        frame::append(&mut bytes, kind, 0, |out| out.extend_from_slice(payload));
        assert!(matches!(channel.receive(&bytes[..3]), Ok(None)));
        channel.receive(&[&bytes[3..], excess].concat())
    }

    #[test]
    fn an_interpreter_gets_one_whole_reply_through_and_nothing_else() {
        assert!(matches!(answer(frame::DONE, b":1\r\n", b""), Ok(Some(Message::Done(_)))));
        for reply in ["", ":1\r\n:2\r\n", "*2\r\n:1\r\n", ">1\r\n:1\r\n", "?\r\n"] {
            assert!(answer(frame::DONE, reply.as_bytes(), b"").is_err(), "{reply}");
        }
        assert!(answer(frame::DONE, b":1\r\n", b"d").is_err());
        assert!(answer(frame::RUN, b"", b"").is_err());
        assert!(Channel::default().receive(b"d").is_err());
    }

    #[test]
    fn a_frame_beyond_the_limit_is_refused_at_its_header() {
        let mut channel = Channel::default();
        channel.reply(b"");
        channel.wrote(HEADER);
        assert!(channel.receive(b"c\0\xff\xff\xff\x7f").is_err());
    }
}
