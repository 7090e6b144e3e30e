//! One request or reply. Small ones are copied into buffers that are reused; large ones are shared.

use std::ops::Deref;

use bytes::Bytes;

/// From this size on, sharing is cheaper than copying.
pub(super) const LARGE: usize = 64 * 1024;
/// A buffer up to this size stays with its payload for the next use.
const KEPT: usize = 2048;

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    bytes: &'a [u8],
    /// A buffer that may hold `bytes` and can be shared.
    owner: Option<&'a Bytes>,
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Frame<'a> {
        Frame { bytes, owner: None }
    }

    #[inline]
    pub fn within(bytes: &'a [u8], owner: Option<&'a Bytes>) -> Frame<'a> {
        Frame { bytes, owner }
    }

    /// Shares the owner, unless that would keep much more memory alive than is accounted for.
    #[cold]
    pub(super) fn to_bytes(self) -> Bytes {
        let fills = |owner: &&Bytes| {
            owner.as_ptr_range().contains(&self.as_ptr()) && self.len() >= owner.len() - owner.len() / 16
        };
        self.owner.filter(fills).map_or_else(|| Bytes::copy_from_slice(&self), |owner| owner.slice_ref(&self))
    }

    pub fn skip(self, count: usize) -> Frame<'a> {
        Frame { bytes: &self.bytes[count..], ..self }
    }
}

impl Deref for Frame<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

/// A frame that is kept.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    small: Vec<u8>,
    large: Option<Box<Bytes>>,
}

impl From<Frame<'_>> for Payload {
    fn from(frame: Frame) -> Payload {
        let mut payload = Payload::default();
        payload.set(frame);
        payload
    }
}

impl Payload {
    #[inline(always)]
    pub fn set(&mut self, frame: Frame) {
        self.small.clear();
        self.large = None;
        if frame.len() < LARGE {
            self.small.extend_from_slice(&frame);
        } else {
            self.large = Some(Box::new(frame.to_bytes()));
        }
    }

    #[inline]
    pub fn frame(&self) -> Frame<'_> {
        match &self.large {
            None => Frame::new(&self.small),
            Some(large) => Frame::within(large, Some(large)),
        }
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(self.small.as_ptr());
    }

    /// Gives back all but a small buffer.
    #[inline]
    pub fn release(&mut self) {
        if self.large.is_some() || self.small.capacity() > KEPT {
            *self = Payload::default();
        }
    }
}

/// Asks for three cache lines that will be needed a few requests from now. With deep pipelines the requests
/// in flight outgrow the processor's nearer caches, and waiting for them was the largest single cost.
#[inline(always)]
pub fn prefetch(start: *const u8) {
    #[cfg(target_arch = "x86_64")]
    for offset in [0, 64, 128] {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch is a hint. It neither reads for the program nor faults, whatever the address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = start;
}
