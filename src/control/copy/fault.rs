//! Why a step of a move failed, and whether it is worth another try.

use crate::control::error::ControlError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The slots that have not flipped start over.
    #[error("{0}")]
    Transient(String),
    /// It may have been chance, so the first counts as transient and the second as fatal.
    #[error("{0}")]
    Suspect(String),
    /// The operation fails.
    #[error("{0}")]
    Fatal(String),
}

impl From<ControlError> for Fault {
    fn from(error: ControlError) -> Fault {
        match error {
            ControlError::Unavailable(reason) => Fault::Transient(reason),
            other => Fault::Fatal(other.to_string()),
        }
    }
}

/// Before an operation exists, any kind is the answer to its request.
impl From<Fault> for ControlError {
    fn from(fault: Fault) -> ControlError {
        ControlError::Unqualified(fault.to_string())
    }
}

/// A key as it is shown to people: escaped, and cut if it is long.
pub fn printable(key: &[u8]) -> String {
    const SHOWN: usize = 120;
    let (shown, rest) = key.split_at(key.len().min(SHOWN));
    format!("{}{}", shown.escape_ascii(), if rest.is_empty() { "" } else { "…" })
}

pub fn quote(key: &[u8]) -> String {
    format!("\"{}\"", printable(key))
}
