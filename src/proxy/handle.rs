//! Clients, links and requests live in arenas and are referred to by typed indexes, called handles. So any
//! part can keep a reference to one without borrowing from another part.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use slab::Slab;

use crate::command::Effect;

/// A position in an [`Arena`]. It is used again once its value is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle<Of>(u32, PhantomData<Of>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfClient {}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfLink {}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfRequest {}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OfInterpreter {}

pub type ClientHandle = Handle<OfClient>;
pub type LinkHandle = Handle<OfLink>;
pub type RequestHandle = Handle<OfRequest>;
pub type InterpreterHandle = Handle<OfInterpreter>;

impl<Of> Handle<Of> {
    #[inline]
    pub fn new(index: usize) -> Self {
        Handle(index as u32, PhantomData)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Says which request a node's reply belongs to. A request has one ticket for each of its parts in flight,
/// and the ticket is all that the backend knows of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub request: RequestHandle,
    pub part: u16,
    pub effect: Effect,
    pub scripted: Scripted,
}

/// Whether a request runs a script, which may take long and may return any error that it likes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scripted {
    #[default]
    No,
    Alone,
    /// Its errors are then inside the reply to `EXEC`.
    InTransaction,
}

pub struct Arena<Of, T>(Slab<T>, PhantomData<Of>);

impl<Of, T> Arena<Of, T> {
    pub fn new() -> Self {
        Arena(Slab::new(), PhantomData)
    }

    /// The handle that the next insertion will get.
    pub fn next_handle(&self) -> Handle<Of> {
        Handle::new(self.0.vacant_key())
    }

    pub fn insert(&mut self, value: T) -> Handle<Of> {
        Handle::new(self.0.insert(value))
    }

    pub fn remove(&mut self, handle: Handle<Of>) -> T {
        self.0.remove(handle.index())
    }

    #[inline]
    pub fn get(&self, handle: Handle<Of>) -> Option<&T> {
        self.0.get(handle.index())
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle<Of>) -> Option<&mut T> {
        self.0.get_mut(handle.index())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Handle<Of>, &T)> {
        self.0.iter().map(|(index, value)| (Handle::new(index), value))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|(_, value)| value)
    }

    /// Collected, so that the caller is free to change the arena.
    pub fn select(&self, wanted: impl Fn(&T) -> bool) -> Vec<Handle<Of>> {
        self.iter().filter(|(_, value)| wanted(value)).map(|(handle, _)| handle).collect()
    }

    pub fn shrink(&mut self) {
        if self.0.capacity() > 4 * self.0.len().max(256) {
            self.0.shrink_to_fit();
        }
    }
}

impl<Of, T> Index<Handle<Of>> for Arena<Of, T> {
    type Output = T;

    #[inline]
    fn index(&self, handle: Handle<Of>) -> &T {
        &self.0[handle.index()]
    }
}

impl<Of, T> IndexMut<Handle<Of>> for Arena<Of, T> {
    #[inline]
    fn index_mut(&mut self, handle: Handle<Of>) -> &mut T {
        &mut self.0[handle.index()]
    }
}
