//! Clients, links and requests refer to each other by typed numbers, which need no borrowing.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use mio::Token;
use slab::Slab;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key<Of>(u32, PhantomData<Of>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfClient {}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfLink {}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfRequest {}

pub type ClientKey = Key<OfClient>;
pub type LinkKey = Key<OfLink>;
pub type RequestKey = Key<OfRequest>;

impl<Of> Key<Of> {
    #[inline]
    pub(super) fn new(index: usize) -> Self {
        Key(index as u32, PhantomData)
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A claim on one reply: a request has one for each part that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub request: RequestKey,
    pub part: u16,
}

/// What an event of the poller is about.
#[derive(Clone, Copy)]
pub enum Source {
    Waker,
    Client(ClientKey),
    Link(LinkKey),
}

impl Source {
    pub fn token(self) -> Token {
        Token(match self {
            Source::Waker => usize::MAX,
            Source::Client(key) => key.index() * 2,
            Source::Link(key) => key.index() * 2 + 1,
        })
    }

    #[inline]
    pub fn of(Token(number): Token) -> Source {
        match number {
            usize::MAX => Source::Waker,
            _ if number % 2 == 0 => Source::Client(Key::new(number / 2)),
            _ => Source::Link(Key::new(number / 2)),
        }
    }
}

pub struct Arena<Of, T>(Slab<T>, PhantomData<Of>);

impl<Of, T> Arena<Of, T> {
    pub fn new() -> Self {
        Arena(Slab::new(), PhantomData)
    }

    /// The key that the next insertion will get.
    pub fn next_key(&self) -> Key<Of> {
        Key::new(self.0.vacant_key())
    }

    pub fn insert(&mut self, value: T) -> Key<Of> {
        Key::new(self.0.insert(value))
    }

    pub fn remove(&mut self, key: Key<Of>) -> T {
        self.0.remove(key.index())
    }

    #[inline]
    pub fn get(&self, key: Key<Of>) -> Option<&T> {
        self.0.get(key.index())
    }

    #[inline]
    pub fn get_mut(&mut self, key: Key<Of>) -> Option<&mut T> {
        self.0.get_mut(key.index())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }

    /// Collected, so that the caller is free to change the arena.
    pub fn keys_where(&self, wanted: impl Fn(&T) -> bool) -> Vec<Key<Of>> {
        self.0.iter().filter(|(_, value)| wanted(value)).map(|(index, _)| Key::new(index)).collect()
    }

    pub fn shrink(&mut self) {
        if self.0.capacity() > 4 * self.0.len().max(256) {
            self.0.shrink_to_fit();
        }
    }
}

impl<Of, T> Index<Key<Of>> for Arena<Of, T> {
    type Output = T;

    #[inline]
    fn index(&self, key: Key<Of>) -> &T {
        &self.0[key.index()]
    }
}

impl<Of, T> IndexMut<Key<Of>> for Arena<Of, T> {
    #[inline]
    fn index_mut(&mut self, key: Key<Of>) -> &mut T {
        &mut self.0[key.index()]
    }
}
