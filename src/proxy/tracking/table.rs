//! Which of a worker's clients have read which keys. As in Redis, a name stands for the key in every database.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::proxy::handle::ClientHandle;

/// What each reader of a key costs once there are several.
const READER_BYTES: usize = 64;

#[derive(Default)]
pub struct Table {
    /// Indexed, so that a key can be drawn at random.
    keys: IndexMap<Name, Readers, RandomState>,
    /// The readers of all keys.
    items: usize,
    name_bytes: usize,
}

/// A key's name. Most are short, and so need no allocation.
pub enum Name {
    Short(u8, [u8; Name::SHORT]),
    Long(Box<[u8]>),
}

/// Each with the serial of its latest request for the key.
pub enum Readers {
    One(ClientHandle, u64),
    /// Boxed, which keeps the entries of all other keys small.
    Many(Box<HashMap<ClientHandle, u64>>),
}

impl Table {
    #[inline]
    pub fn note(&mut self, key: &[u8], client: ClientHandle, serial: u64) {
        let is_new = match self.keys.get_mut(key) {
            Some(readers) => readers.note(client, serial),
            None => {
                self.keys.insert(Name::new(key), Readers::One(client, serial));
                self.name_bytes += key.len();
                true
            }
        };
        self.items += usize::from(is_new);
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Readers> {
        self.keys.get(key)
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Readers> {
        Some(self.remove_at(self.keys.get_index_of(key)?)?.1)
    }

    pub fn remove_at(&mut self, index: usize) -> Option<(Name, Readers)> {
        let (name, readers) = self.keys.swap_remove_index(index)?;
        self.items -= readers.iter().count();
        self.name_bytes -= name.bytes().len();
        Some((name, readers))
    }

    pub fn keys(&self) -> usize {
        self.keys.len()
    }

    pub fn items(&self) -> usize {
        self.items
    }

    /// The memory that the number of keys does not bound: their names, and their readers beyond the first.
    pub fn bytes(&self) -> usize {
        self.name_bytes + (self.items - self.keys.len()) * READER_BYTES
    }
}

impl Readers {
    /// True if the client was not among them.
    #[inline]
    fn note(&mut self, client: ClientHandle, serial: u64) -> bool {
        match self {
            Readers::One(own, latest) if *own == client => {
                *latest = serial.max(*latest);
                false
            }
            &mut Readers::One(first, latest) => {
                *self = Readers::Many(Box::new(HashMap::from_iter([(first, latest), (client, serial)])));
                true
            }
            Readers::Many(all) => {
                let known = all.len();
                all.entry(client).and_modify(|latest| *latest = serial.max(*latest)).or_insert(serial);
                all.len() > known
            }
        }
    }

    pub fn contains(&self, client: ClientHandle) -> bool {
        match self {
            Readers::One(own, _) => *own == client,
            Readers::Many(all) => all.contains_key(&client),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientHandle, u64)> {
        let (one, many) = match self {
            &Readers::One(client, serial) => (Some((client, serial)), None),
            Readers::Many(all) => (None, Some(all.iter().map(|(&client, &serial)| (client, serial)))),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }
}

impl Name {
    const SHORT: usize = 22;

    fn new(key: &[u8]) -> Name {
        let mut bytes = [0; Name::SHORT];
        let Some(room) = bytes.get_mut(..key.len()) else { return Name::Long(key.into()) };
        room.copy_from_slice(key);
        Name::Short(key.len() as u8, bytes)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Name::Short(len, bytes) => &bytes[..usize::from(*len)],
            Name::Long(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Name {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self.bytes()
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Name) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Name {}
