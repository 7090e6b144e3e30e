//! Tells the errors by which a node forbids a command for good from those that may pass.
//!
//! keyway does without a command that is forbidden, and retries one that failed for another reason.

/// How Redis, Valkey and the hosted services word it after `ERR`, in lower case.
const NEVER: [&str; 13] = [
    "unknown command",
    "unknown subcommand",
    "unknown sub-command",
    "unsupported",
    "not support",
    "does not serve",
    "not allowed",
    "not available",
    "not permitted",
    "disallowed",
    "disabled",
    "forbidden",
    "restricted",
];
/// These limit a refusal to a moment or a context.
const NOT_NOW: [&str; 6] =
    ["temporar", "try again", "currently", "transaction", "inside multi", "in this context"];

/// Whether an error reply, with or without its leading `-`, says that the node will never run the command.
///
/// Only for commands that keyway chose: a client's script can fail with any words.
pub fn is_forbidden(error: impl AsRef<[u8]>) -> bool {
    let error = error.as_ref();
    let error = error.strip_prefix(b"-").unwrap_or(error);
    let Some(reason) = error.strip_prefix(b"ERR ") else { return error.starts_with(b"NOPERM") };
    let reason = String::from_utf8_lossy(reason).to_ascii_lowercase();
    // What follows "unknown command" quotes the request.
    NEVER.iter().any(|words| reason.starts_with(words))
        || (NEVER.iter().any(|words| reason.contains(words))
            && !NOT_NOW.iter().any(|words| reason.contains(words)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wording_of_a_lasting_refusal_is_recognized() {
        for error in [
            "NOPERM this user has no permissions to run the 'acl' command",
            "-ERR unknown command 'CLIENT', with args beginning with: 'SETNAME' 'transaction'\r\n",
            "ERR Unknown subcommand or wrong number of arguments for 'dryrun'. Try ACL HELP.",
            "ERR command is not allowed",
            "ERR Command is not available: 'ACL USERS'",
            "ERR Command disallowed",
            "ERR command eval not support for your account",
            "ERR Unsupported CONFIG parameter: databases",
        ] {
            assert!(is_forbidden(error), "{error}");
        }
    }

    #[test]
    fn an_error_that_may_pass_is_no_refusal() {
        for error in [
            "LOADING Redis is loading the dataset in memory",
            "MISCONF Commands that may modify the data set are disabled",
            "NOAUTH Authentication required.",
            "ERR max number of clients reached",
            "ERR service is temporarily not available",
            "ERR Command not allowed inside a transaction",
            "+OK",
        ] {
            assert!(!is_forbidden(error), "{error}");
        }
    }
}
