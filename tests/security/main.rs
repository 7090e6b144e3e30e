//! What guards the data path: TLS on both sides, logins and the limits of named users.

#[path = "../support/mod.rs"]
mod support;

mod login;
mod teams;
mod tls;
mod users;
