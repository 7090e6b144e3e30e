//! Reading without a buffer per connection: all read into the worker's scratch space, and a
//! connection keeps only the start of a frame that has not fully arrived.

use std::{io, mem};

use bytes::Bytes;

use super::frame::Frame;
use crate::proxy::network::Socket;

pub struct Scratch {
    bytes: Vec<u8>,
    size: usize,
}

impl Scratch {
    pub fn new(size: usize) -> Scratch {
        Scratch { bytes: Vec::new(), size }
    }
}

/// An unfinished frame.
#[derive(Default)]
pub struct Input(Vec<u8>);

/// An unfinished frame and what was read behind it.
pub enum Batch {
    Scratch(Vec<u8>),
    /// The frame outgrew the scratch space and has a buffer of its own.
    Own(Bytes),
}

impl Batch {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Batch::Scratch(bytes) => bytes,
            Batch::Own(bytes) => bytes,
        }
    }

    #[inline]
    pub fn frame<'a>(&'a self, bytes: &'a [u8]) -> Frame<'a> {
        Frame::within(bytes, if let Batch::Own(owner) = self { Some(owner) } else { None })
    }
}

impl Input {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Reads once. `wanted` is the length that the unfinished frame has declared, if any.
    /// The batch goes back through [`Input::keep`], after an error too.
    #[inline]
    pub fn read(
        &mut self,
        socket: &mut impl Socket,
        scratch: &mut Scratch,
        wanted: usize,
    ) -> (Batch, io::Result<()>) {
        if self.0.len() > scratch.size / 2 {
            return self.read_on(socket, scratch.size, wanted);
        }
        let mut bytes = mem::take(&mut scratch.bytes);
        bytes.reserve_exact(scratch.size);
        if !self.0.is_empty() {
            bytes.extend_from_slice(&mem::take(&mut self.0));
        }
        let result = socket.read(&mut bytes);
        (Batch::Scratch(bytes), result)
    }

    #[cold]
    fn read_on(&mut self, socket: &mut impl Socket, step: usize, wanted: usize) -> (Batch, io::Result<()>) {
        /// Room for the arguments behind a large value.
        const SLACK: usize = 1024;
        let mut bytes = mem::take(&mut self.0);
        let len = bytes.len();
        let missing = wanted.saturating_sub(len);
        if bytes.capacity() - len < SLACK / 2 {
            if missing > len / 16 {
                // The buffer ends with the value, so that it can be shared without waste. A declared
                // length only ever limits the growth, which follows what has really arrived.
                bytes.reserve_exact(missing.min(len * 7) + SLACK);
            } else {
                bytes.reserve(step);
            }
        }
        let result = socket.read(&mut bytes);
        (Batch::Own(bytes.into()), result)
    }

    /// Keeps what follows the `used` bytes of `batch`.
    #[inline]
    pub fn keep(&mut self, batch: Batch, used: usize, scratch: &mut Scratch) {
        match batch {
            Batch::Scratch(mut bytes) => {
                if used < bytes.len() {
                    self.0 = bytes[used..].to_vec();
                }
                bytes.clear();
                scratch.bytes = bytes;
            }
            // Nothing shares it yet, so it becomes a vector again without a copy.
            Batch::Own(bytes) if used == 0 => self.0 = bytes.into(),
            Batch::Own(bytes) => self.0 = bytes[used..].to_vec(),
        }
    }
}
