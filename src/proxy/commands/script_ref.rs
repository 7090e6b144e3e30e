//! The first argument of `EVAL`, `EVALSHA` or `FCALL`: a script's body, its SHA, or a function's name.

use std::cell::OnceCell;

use crate::command::Source;
use crate::hub::{Scripts, Sha};

pub(super) struct ScriptRef<'a> {
    pub source: Source,
    pub argument: &'a [u8],
    /// Several steps need it, and a body is hashed only once.
    sha: OnceCell<Option<Sha>>,
}

impl<'a> ScriptRef<'a> {
    pub fn new(source: Source, argument: &'a [u8]) -> Self {
        ScriptRef { source, argument, sha: OnceCell::new() }
    }

    /// `None` for a function, and for an `EVALSHA` whose argument is no SHA.
    pub fn sha(&self) -> Option<Sha> {
        *self.sha.get_or_init(|| match self.source {
            Source::Body => Some(Sha::of(self.argument)),
            Source::Sha => Sha::from_hex(self.argument),
            Source::Function => None,
        })
    }

    /// Calls `read` with the script's body. `None` if this proxy does not have that.
    pub fn with_body<T>(&self, scripts: &Scripts, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        match self.source {
            Source::Body => Some(read(self.argument)),
            Source::Sha | Source::Function => Some(read(&scripts.body(self.sha()?)?)),
        }
    }

    /// Whether it is an `EVALSHA` that keyway could not run itself.
    pub fn is_unknown_sha(&self, scripts: &Scripts) -> bool {
        self.source == Source::Sha && self.with_body(scripts, |_| ()).is_none()
    }
}
