//! Why a link is closed. The words end up in the errors that its requests get.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing is wrong with the node: nobody needs the link any more.
    Unneeded,
    /// The view no longer lets the node serve.
    OutOfService,
    Timeout,
    /// The node turned requests away, as a replica if `demoted`.
    Rejected {
        demoted: bool,
    },
    /// A cluster's master turned requests away for this cause, which may soon pass.
    Redirected(String),
    /// The node refused a request for its size.
    TooLarge,
    Broken(String),
}

impl Fault {
    pub(super) fn broken(cause: impl fmt::Display) -> Fault {
        Fault::Broken(cause.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Fault::Unneeded => "the connection was closed",
            Fault::OutOfService => "its node was taken out of service",
            Fault::Timeout => "its node did not answer within the timeout",
            Fault::Rejected { demoted: true } => "its master has become a replica",
            Fault::Rejected { demoted: false } => "its node is not ready",
            Fault::TooLarge => "the request is too large for its node",
            Fault::Broken(cause) | Fault::Redirected(cause) => cause,
        })
    }
}
