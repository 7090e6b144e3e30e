//! Appends RESP values to a buffer.

use super::Protocol;

pub const OK: &[u8] = b"+OK\r\n";

#[inline]
fn header(out: &mut Vec<u8>, kind: u8, value: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// A request.
pub fn command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    array(out, args.len());
    for arg in args {
        bulk(out, arg);
    }
}

#[inline]
pub fn array(out: &mut Vec<u8>, len: usize) {
    header(out, b'*', len);
}

/// The start of `pairs` keys and values, which RESP2 sends as a flat array.
pub fn map(out: &mut Vec<u8>, protocol: Protocol, pairs: usize) {
    match protocol {
        Protocol::Resp2 => array(out, pairs * 2),
        Protocol::Resp3 => header(out, b'%', pairs),
    }
}

/// The start of a set, which RESP2 sends as an array.
pub fn set(out: &mut Vec<u8>, protocol: Protocol, len: usize) {
    header(out, if protocol == Protocol::Resp3 { b'~' } else { b'*' }, len);
}

/// The start of a pub/sub message or confirmation.
pub fn push(out: &mut Vec<u8>, protocol: Protocol, len: usize) {
    header(out, if protocol == Protocol::Resp3 { b'>' } else { b'*' }, len);
}

#[inline]
pub fn bulk(out: &mut Vec<u8>, value: impl AsRef<[u8]>) {
    let value = value.as_ref();
    header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Text for people to read, such as `INFO`.
pub fn text(out: &mut Vec<u8>, protocol: Protocol, text: &str) {
    match protocol {
        Protocol::Resp2 => bulk(out, text),
        Protocol::Resp3 => {
            header(out, b'=', text.len() + "txt:".len());
            out.extend_from_slice(b"txt:");
            out.extend_from_slice(text.as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

pub fn integer(out: &mut Vec<u8>, value: impl itoa::Integer) {
    header(out, b':', value);
}

pub fn null(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(if protocol == Protocol::Resp3 { b"_\r\n" } else { b"$-1\r\n" });
}

pub fn null_array(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(if protocol == Protocol::Resp3 { b"_\r\n" } else { b"*-1\r\n" });
}

/// An error that starts with its code. Line ends become spaces, so quoted input cannot forge a reply.
pub fn error(out: &mut Vec<u8>, message: impl AsRef<[u8]>) {
    out.push(b'-');
    out.extend(message.as_ref().iter().map(|&byte| if let b'\r' | b'\n' = byte { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}
