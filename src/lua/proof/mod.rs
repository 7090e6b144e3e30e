//! Lists every command that a script can call, and which of its arguments are surely from `KEYS`.
//!
//! Each variable and table gets the set of all values that it can ever hold, whatever the order of
//! the statements. The tree is walked until no set grows. What is handed to code that is not
//! followed, such as `table.sort`, has *escaped*: anything may be stored in it or passed to it.
//! If `KEYS` or `redis.call` escapes, or the script can reach them unseen, there is no proof.

mod calls;
mod facts;
mod walk;

use full_moon::ast::Block;
use serde::{Deserialize, Serialize};

use super::shebang;
use facts::{Entries, Facts};
use walk::Walk;

const MAX_SOURCE: usize = 256 << 10;
/// A script needs about one pass for each level of its calls.
const MAX_PASSES: usize = 64;
/// The proxy checks each of them, for each request of a user with limits.
const MAX_CALL_SITES: usize = 1000;

pub type Proof = Result<Vec<CallSite>, Unproven>;

/// Why a script's calls cannot be listed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unproven(pub String);

/// A `redis.call` or `redis.pcall`. The real call can end after any of these arguments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallSite {
    pub line: usize,
    /// The command's name first.
    pub arguments: Vec<Argument>,
    /// Any number of further arguments.
    pub rest: Argument,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Argument {
    /// Missing, or of a type that makes the call fail.
    Absent,
    /// One of the declared keys.
    Key,
    Literal(String),
    Unknown,
}

impl CallSite {
    pub fn argument(&self, at: usize) -> &Argument {
        self.arguments.get(at).unwrap_or(&self.rest)
    }
}

/// For a script that Lua compiles, or for one function of such a library.
pub(super) fn prove(source: &[u8], function: Option<&[u8]>) -> Proof {
    if source.len() > MAX_SOURCE {
        return Err(Unproven(format!("it is longer than {} KiB", MAX_SOURCE >> 10)));
    }
    // Lua ends a comment at a lone carriage return too, which the parser does not.
    let text = String::from_utf8_lossy(shebang::code(source)).replace("\r\n", "\n").replace('\r', "\n");
    let tree = full_moon::parse(&text).map_err(|_| Unproven("its syntax is unusual".into()))?;
    let mut facts = Facts::default();
    if let Some(name) = function {
        // On a node a library's variables outlive a call, and could carry a key to a later one.
        let mut whole = Facts::default();
        settle(&mut whole, &text, tree.nodes())?;
        whole.freeze()?;
        whole.entries = Entries::All;
        settle(&mut whole, &text, tree.nodes())?;
        facts.entries = Entries::Named(String::from_utf8_lossy(name).into_owned());
    }
    settle(&mut facts, &text, tree.nodes())?;
    if facts.calls.len() > MAX_CALL_SITES {
        return Err(Unproven(format!("it has more than {MAX_CALL_SITES} calls")));
    }
    Ok(facts.calls)
}

fn settle(facts: &mut Facts, text: &str, chunk: &Block) -> Result<(), Unproven> {
    for _ in 0..MAX_PASSES {
        facts.calls.clear();
        Walk::new(facts, text).chunk(chunk)?;
        if !std::mem::take(&mut facts.has_grown) {
            return Ok(());
        }
    }
    Err(Unproven("its functions are too entangled to follow".into()))
}
