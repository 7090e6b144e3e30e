//! Bytes that wait for a socket. Memory goes back piece by piece as they are written.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem;

use bytes::{Buf, Bytes};
use smallvec::SmallVec;

use super::frame::{Frame, LARGE};
use crate::proxy::network::Socket;

/// More than this rarely fits a socket's buffer.
const SLICES_PER_WRITE: usize = 64;

pub struct Output {
    sealed: VecDeque<Bytes>,
    sealed_len: usize,
    /// Small frames are appended here, behind all that is sealed.
    tail: Vec<u8>,
    tail_limit: usize,
    written: u64,
}

impl Output {
    /// A client may be slow to read, so its bytes are kept in pieces that go back one by one.
    pub fn for_client() -> Output {
        Output { sealed: VecDeque::new(), sealed_len: 0, tail: Vec::new(), tail_limit: LARGE, written: 0 }
    }

    /// A link takes the pipelines of many clients in one pass, and reuses one buffer for them.
    pub fn for_link() -> Output {
        Output { tail_limit: 8 * LARGE, ..Output::for_client() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_len + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many bytes the socket has taken so far.
    #[inline]
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Where in the stream the next byte will be.
    #[inline]
    pub fn position(&self) -> u64 {
        self.written + self.len() as u64
    }

    #[inline(always)]
    pub fn push(&mut self, frame: Frame) {
        if self.tail.len() + frame.len() < self.tail_limit && frame.len() < LARGE {
            self.tail.extend_from_slice(&frame);
        } else {
            self.push_sealing(frame);
        }
    }

    #[cold]
    fn push_sealing(&mut self, frame: Frame) {
        self.seal();
        if frame.len() < LARGE {
            self.tail.extend_from_slice(&frame);
        } else {
            self.sealed_len += frame.len();
            self.sealed.push_back(frame.to_bytes());
        }
    }

    /// For encoding something small in place.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    fn seal(&mut self) {
        if !self.tail.is_empty() {
            self.sealed_len += self.tail.len();
            self.sealed.push_back(mem::take(&mut self.tail).into_boxed_slice().into());
        }
    }

    /// Takes a buffer from `spares`, so that idle connections need none of their own.
    #[inline]
    pub fn borrow_buffer(&mut self, spares: &mut Vec<Vec<u8>>) {
        if self.tail.capacity() == 0 {
            self.tail = spares.pop().unwrap_or_default();
        }
    }

    #[inline]
    pub fn return_buffer(&mut self, spares: &mut Vec<Vec<u8>>) {
        const SPARES: usize = 128;
        if self.tail.is_empty() && self.tail.capacity() > 0 {
            let buffer = mem::take(&mut self.tail);
            if spares.len() < SPARES {
                spares.push(buffer);
            }
        }
    }

    pub fn shrink(&mut self) {
        self.tail.shrink_to(LARGE);
    }

    /// Writes until all is gone or the socket is full.
    #[inline]
    pub fn flush(&mut self, socket: &mut impl Socket) -> io::Result<()> {
        if self.sealed.is_empty() && !self.tail.is_empty() {
            let count = socket.write(&[IoSlice::new(&self.tail)])?;
            self.written += count as u64;
            self.tail.drain(..count);
        }
        if !self.is_empty() {
            self.flush_sealed(socket)?;
        }
        socket.flush(!self.is_empty())
    }

    #[cold]
    fn flush_sealed(&mut self, socket: &mut impl Socket) -> io::Result<()> {
        while !self.is_empty() {
            let pieces = self.sealed.iter().map(|bytes| &bytes[..]).chain([&self.tail[..]]);
            let slices: SmallVec<[_; SLICES_PER_WRITE]> =
                pieces.take(SLICES_PER_WRITE).map(IoSlice::new).collect();
            let mut count = socket.write(&slices)?;
            drop(slices);
            if count == 0 {
                return Ok(());
            }
            self.written += count as u64;
            while let Some(first) = self.sealed.front_mut().filter(|_| count > 0) {
                let taken = count.min(first.len());
                first.advance(taken);
                (count, self.sealed_len) = (count - taken, self.sealed_len - taken);
                self.sealed.pop_front_if(|first| first.is_empty());
            }
            self.tail.drain(..count);
        }
        self.sealed.shrink_to(4);
        Ok(())
    }
}
