//! What is known so far about the values of a script. It only ever grows.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use super::{CallSite, Unproven};

/// Recursion can make a list grow without end. Its values beyond these are not told apart.
const MAX_LIST: usize = 64;

/// The offset in the text at which a variable, a table or a function is made.
pub type Site = usize;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// Anything that is not followed. It is never `KEYS` or `redis.call`, but may have escaped.
    Unknown,
    Key,
    Keys,
    Text(Rc<str>),
    Number(usize),
    Table(Site),
    Function(Site),
    Builtin(Builtin),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Builtin {
    Redis,
    Call,
    Register,
    TableLibrary,
    Insert,
    Remove,
    Unpack,
    /// `pairs` and `ipairs`.
    Pairs,
    Next,
    Pcall,
    /// A function that neither keeps, changes nor returns its arguments.
    Inspect,
}

/// The values that an expression can have, besides `nil` and `false`, which do no harm anywhere.
pub type Values = BTreeSet<Value>;

pub fn unknown() -> Values {
    [Value::Unknown].into()
}

/// Arguments, results or the items of a table. It can end anywhere.
#[derive(Clone, Default)]
pub struct List {
    pub first: Vec<Values>,
    /// At each later position.
    pub rest: Values,
}

impl List {
    pub fn of<const N: usize>(first: [Values; N]) -> List {
        List { first: first.into(), rest: Values::new() }
    }

    pub fn any_number_of(rest: Values) -> List {
        List { first: Vec::new(), rest }
    }

    pub fn at(&self, position: usize) -> &Values {
        self.first.get(position).unwrap_or(&self.rest)
    }

    pub fn skip(&self, count: usize) -> List {
        List { first: self.first.iter().skip(count).cloned().collect(), rest: self.rest.clone() }
    }

    pub fn all(&self) -> Values {
        self.first.iter().flatten().chain(&self.rest).cloned().collect()
    }

    /// Says whether it has grown.
    pub fn join(&mut self, other: &List) -> bool {
        let length = self.first.len().max(other.first.len().min(MAX_LIST));
        self.first.resize(length, self.rest.clone());
        let mut has_grown = join(&mut self.rest, &other.skip(length).all());
        for (position, values) in self.first.iter_mut().enumerate() {
            has_grown |= join(values, other.at(position));
        }
        has_grown
    }
}

/// Says whether `values` has grown.
pub fn join(values: &mut Values, more: &Values) -> bool {
    let before = values.len();
    values.extend(more.iter().cloned());
    values.len() > before
}

/// All the tables that one constructor makes.
#[derive(Default)]
pub struct Table {
    /// As constructed.
    pub items: List,
    pub fields: BTreeMap<Rc<str>, Values>,
    /// Under any key.
    pub anywhere: Values,
}

impl Table {
    pub fn all(&self) -> Values {
        self.fields.values().flatten().chain(&self.anywhere).cloned().chain(self.items.all()).collect()
    }
}

/// A function that can be called.
#[derive(Default)]
pub struct Function {
    pub arguments: List,
    pub results: List,
}

/// Which of a library's functions a client calls.
#[derive(Default)]
pub enum Entries {
    #[default]
    None,
    All,
    Named(String),
}

#[derive(Default)]
pub struct Facts {
    pub variables: HashMap<Site, Values>,
    pub tables: HashMap<Site, Table>,
    pub functions: HashMap<Site, Function>,
    pub escaped: HashSet<Site>,
    pub entries: Entries,
    /// Of the present pass.
    pub calls: Vec<CallSite>,
    pub has_grown: bool,
    /// Where the walk is.
    pub line: usize,
    /// The variables and tables that a library makes as it is loaded.
    frozen: HashSet<Site>,
}

impl Facts {
    pub fn unproven<T>(&self, reason: impl std::fmt::Display) -> Result<T, Unproven> {
        Err(Unproven(format!("line {}: {reason}", self.line)))
    }

    /// From here on, no statement may change what has been made so far.
    pub fn freeze(&mut self) -> Result<(), Unproven> {
        self.frozen = self.variables.keys().chain(self.tables.keys()).copied().collect();
        self.escaped.iter().try_for_each(|&site| self.change(site, true))
    }

    /// `is_call` says whether the change can happen during a call.
    pub fn change(&self, site: Site, is_call: bool) -> Result<(), Unproven> {
        if is_call && self.frozen.contains(&site) {
            return Err(Unproven("its library can keep values from one call to the next".into()));
        }
        Ok(())
    }

    pub fn bind(&mut self, variable: Site, values: &Values) {
        self.has_grown |= join(self.variables.entry(variable).or_default(), values);
    }

    pub fn escape(&mut self, values: &Values) -> Result<(), Unproven> {
        for value in values {
            match value {
                Value::Keys => return self.unproven("the table of keys goes where it could be changed"),
                Value::Builtin(
                    Builtin::Redis | Builtin::Call | Builtin::Register | Builtin::TableLibrary,
                ) => {
                    return self.unproven("a part of the API goes where it cannot be followed");
                }
                &Value::Table(site) | &Value::Function(site) => {
                    self.change(site, true)?;
                    self.has_grown |= self.escaped.insert(site);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// `objects[keys]`.
    pub fn index(&self, objects: &Values, keys: &Values) -> Result<Values, Unproven> {
        let mut found = Values::new();
        for (object, key) in objects.iter().flat_map(|object| keys.iter().map(move |key| (object, key))) {
            match (object, key) {
                (Value::Keys, _) => found.extend([Value::Key]),
                (Value::Table(site), _) => {
                    let Some(table) = self.tables.get(site) else { continue };
                    found.extend(table.anywhere.iter().cloned());
                    found.extend(match key {
                        Value::Text(name) => table.fields.get(name).cloned().unwrap_or_default(),
                        Value::Number(index @ 1..) => table.items.at(index - 1).clone(),
                        _ => table.all(),
                    });
                }
                (Value::Builtin(library), Value::Text(name)) => found.extend([member(*library, name)]),
                (Value::Builtin(_), _) => {
                    return self.unproven("a function of the API is looked up by a variable");
                }
                _ => found.extend([Value::Unknown]),
            }
        }
        Ok(found)
    }

    /// `objects[keys] = values`.
    pub fn store(
        &mut self,
        objects: &Values,
        keys: &Values,
        values: &Values,
        is_call: bool,
    ) -> Result<(), Unproven> {
        // `pairs` gives the keys back as unknown values.
        self.escape(keys)?;
        for object in objects {
            match object {
                Value::Keys => return self.unproven("the table of keys is changed"),
                Value::Builtin(_) => return self.unproven("the API is changed"),
                &Value::Table(site) => {
                    self.change(site, is_call)?;
                    let table = self.tables.entry(site).or_default();
                    for key in keys {
                        let place = match key {
                            Value::Text(name) => table.fields.entry(name.clone()).or_default(),
                            _ => &mut table.anywhere,
                        };
                        self.has_grown |= join(place, values);
                    }
                }
                _ => self.escape(values)?,
            }
        }
        Ok(())
    }
}

/// `None` for the globals that reach others unseen, such as `_G`, `loadstring` and `setmetatable`.
pub fn global(name: &str) -> Option<Value> {
    Some(match name {
        "KEYS" => Value::Keys,
        "redis" | "server" => Value::Builtin(Builtin::Redis),
        "table" => Value::Builtin(Builtin::TableLibrary),
        "unpack" => Value::Builtin(Builtin::Unpack),
        "pairs" | "ipairs" => Value::Builtin(Builtin::Pairs),
        "next" => Value::Builtin(Builtin::Next),
        "pcall" => Value::Builtin(Builtin::Pcall),
        "type" | "tonumber" | "tostring" | "rawequal" => Value::Builtin(Builtin::Inspect),
        "ARGV" | "_VERSION" | "assert" | "bit" | "cjson" | "cmsgpack" | "collectgarbage" | "coroutine"
        | "error" | "math" | "os" | "rawget" | "rawset" | "select" | "string" | "struct" | "xpcall" => {
            Value::Unknown
        }
        _ => return None,
    })
}

fn member(library: Builtin, name: &str) -> Value {
    Value::Builtin(match (library, name) {
        (Builtin::Redis, "call" | "pcall") => Builtin::Call,
        (Builtin::Redis, "register_function") => Builtin::Register,
        (Builtin::TableLibrary, "insert") => Builtin::Insert,
        (Builtin::TableLibrary, "remove") => Builtin::Remove,
        (Builtin::TableLibrary, "concat" | "getn" | "maxn") => Builtin::Inspect,
        _ => return Value::Unknown,
    })
}
