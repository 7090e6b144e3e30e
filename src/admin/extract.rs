//! axum's extractors, with rejections that are `{"error"}` like every other failure.

use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::failure::Failure;
use super::guard::read_body;
use crate::config::read_json;

/// A JSON body. An empty one counts as `{}`.
pub struct Body<T>(pub T);

/// The body of a change that takes no options. It refuses every field, or a `dry_run` would be ignored and
/// the change made.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

/// The parameters in the path.
pub struct Path<T>(pub T);

/// The parameters in the query.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        // A `?dry_run=true` that went unnoticed would make the change for real.
        if request.uri().query().is_some_and(|query| !query.is_empty()) {
            return Err(Failure::malformed("this takes its options in the JSON body, not in the query"));
        }
        json(request).await.map(Body)
    }
}

/// The body alone, for a handler that reads the query too.
pub async fn json<T: DeserializeOwned>(request: Request) -> Result<T, Failure> {
    let body = read_body(request.into_body()).await?;
    let text = match body.trim_ascii() {
        [] => b"{}",
        text @ [b'{', ..] => text,
        // serde would read an array as the fields in their order.
        _ => return Err(Failure::malformed("the body must be a JSON object")),
    };
    read_json(text).map_err(Failure::malformed)
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let parsed = extract::Path::from_request_parts(parts, state).await;
        parsed.map(|path| Path(path.0)).map_err(|rejection| Failure::malformed(rejection.body_text()))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let parsed = extract::Query::try_from_uri(&parts.uri);
        parsed
            .map(|query| Query(query.0))
            .map_err(|rejection| Failure::malformed(plain(&rejection.body_text())))
    }
}

/// Rewords `Failed to deserialize query string: db: invalid digit found in string`.
pub(super) fn plain(rejection: &str) -> String {
    let problem = rejection.split_once(": ").map_or(rejection, |(_, problem)| problem);
    match problem.split_once(": ") {
        Some((name, cause)) if cause.contains("too large") => format!("`{name}`: the number is too large"),
        Some((name, cause)) if cause.contains("nonzero") => {
            format!("`{name}`: expected a whole number, 1 or more")
        }
        Some((name, cause)) if cause.contains("digit") || cause.contains("integer") => {
            format!("`{name}`: expected a whole number, 0 or more")
        }
        Some((name, cause)) => format!("`{name}`: {cause}"),
        None => problem.to_owned(),
    }
}
