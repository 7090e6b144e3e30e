//! Text that must not be shown.

use std::fmt;

use subtle::ConstantTimeEq;

/// A password or token. It prints as `[secret]` and compares in constant time.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Secret {
        Secret(text.into())
    }

    /// The text, for sending to the peer that asks for it.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Takes a time that depends on the guess alone, so not even the length shows.
    pub fn matches(&self, guess: &[u8]) -> bool {
        let own = self.0.as_bytes();
        let same_length = own.len().ct_eq(&guess.len());
        guess.iter().zip(own.iter().cycle()).fold(same_length, |same, (a, b)| same & a.ct_eq(b)).into()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Secret) -> bool {
        self.matches(other.0.as_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("[secret]")
    }
}

/// What keyway logs in to another server with.
#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub username: Option<String>,
    pub password: Secret,
}
