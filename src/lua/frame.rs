//! What the proxy and an interpreter say to each other. They take turns, one frame each.
//!
//! Both are the same binary, so the format needs no version.

use super::Valkey;
use crate::resp::{Protocol, bulk, elements, number, write};

/// A kind, a detail whose meaning depends on the kind, and the payload's length.
pub const HEADER: usize = 6;
/// The largest command or reply that a script can make.
pub const MAX_PAYLOAD: usize = 256 << 20;

/// From the proxy: a [`Run`].
pub const RUN: u8 = b'R';
/// From the proxy: a source, and a function's name if the source is a library.
pub const PROVE: u8 = b'P';
/// From the proxy: the answer to `CALL`, `CHECK` or `LOG`.
pub const REPLY: u8 = b'A';
/// A command to run. The detail has `RESP3`, `NO_WRITES` and `ALLOW_OOM`.
pub const CALL: u8 = b'c';
/// A command to check against the user's limits.
pub const CHECK: u8 = b'k';
/// A line for the log. The detail is its level.
pub const LOG: u8 = b'l';
/// The script's reply. The detail is 1 if the interpreter has grown too large to keep.
pub const DONE: u8 = b'd';
/// A `Proof`, in JSON.
pub const PROOF: u8 = b'p';

pub const RESP3: u8 = 1;
pub const NO_WRITES: u8 = 2;
pub const ALLOW_OOM: u8 = 4;

/// Appends a frame whose payload `fill` writes.
pub fn append(out: &mut Vec<u8>, kind: u8, detail: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[kind, detail, 0, 0, 0, 0]);
    let start = out.len();
    fill(out);
    let length = u32::try_from(out.len() - start).unwrap_or(u32::MAX);
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
}

/// The kind, the detail and the payload's length.
pub fn header([kind, detail, length @ ..]: [u8; HEADER]) -> (u8, u8, usize) {
    (kind, detail, u32::from_le_bytes(length) as usize)
}

/// One run of a script or a function. Given the same replies, equal runs make the same calls.
#[derive(Clone, Debug)]
pub struct Run<'a> {
    /// Of `source`, in hexadecimal.
    pub sha: &'a [u8],
    /// A script, or the library that has `function`.
    pub source: &'a [u8],
    pub function: Option<&'a [u8]>,
    pub keys: Vec<&'a [u8]>,
    pub args: Vec<&'a [u8]>,
    /// The client's.
    pub protocol: Protocol,
    /// Whether the command was one of the `_RO` forms.
    pub read_only: bool,
    /// For `math.random`.
    pub seed: u32,
    /// The nodes' version as `0x00MMmmpp`, which decides how numbers are written.
    pub version: u32,
    pub valkey: Valkey,
}

impl<'a> Run<'a> {
    /// Leaves the source out for an interpreter that has it.
    pub(super) fn encode(&self, out: &mut Vec<u8>, with_source: bool) {
        write::array(out, 10);
        write::bulk(out, self.sha);
        write::bulk(out, if with_source { self.source } else { b"" });
        optional(out, self.function);
        write::command(out, &self.keys);
        write::command(out, &self.args);
        for number in
            [self.protocol.version().into(), self.read_only.into(), self.seed, self.version, self.valkey.0]
        {
            write::integer(out, number);
        }
    }

    pub(super) fn decode(payload: &'a [u8]) -> Option<Run<'a>> {
        let mut fields = elements(payload)?;
        let strings = |list| elements(list)?.map(bulk).collect::<Option<_>>();
        Some(Run {
            sha: bulk(fields.next()?)?,
            source: bulk(fields.next()?)?,
            function: bulk(fields.next()?),
            keys: strings(fields.next()?)?,
            args: strings(fields.next()?)?,
            protocol: if number(fields.next()?)? == 3 { Protocol::Resp3 } else { Protocol::Resp2 },
            read_only: number(fields.next()?)? == 1,
            seed: number(fields.next()?)? as u32,
            version: number(fields.next()?)? as u32,
            valkey: Valkey(number(fields.next()?)? as u32),
        })
    }
}

pub fn optional(out: &mut Vec<u8>, text: Option<&[u8]>) {
    match text {
        Some(text) => write::bulk(out, text),
        None => write::null(out, Protocol::Resp2),
    }
}
