//! Calls the admin API.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use clap::Args;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::output::{self, one_line};
use crate::admin::ErrorBody;
use crate::net::http::{HttpClient, HttpError, LineReader};
use crate::net::{Secret, TlsClient};
use crate::topology::Address;

const DEFAULT_URL: &str = "http://127.0.0.1:9380";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const READ_TIMEOUT: Duration = Duration::from_secs(15);
/// A change may first wait for a restart to end, and then for slow nodes.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_ANSWER_BYTES: usize = 64 << 20;

#[derive(Args)]
#[command(next_help_heading = "Admin API options")]
pub struct Target {
    /// Where the proxy's admin API is [default: http://127.0.0.1:9380]
    #[arg(long, global = true, env = "KEYWAY_ADMIN", value_name = "URL", hide_env_values = true)]
    admin: Option<String>,
    /// The admin token; prefer the variable, which `ps` does not show
    #[arg(long, global = true, env = "KEYWAY_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the API's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    /// For https: the authority to trust [default: the system's]
    #[arg(
        long,
        global = true,
        env = "KEYWAY_CACERT",
        hide_env_values = true,
        value_name = "FILE",
        alias = "ca"
    )]
    cacert: Option<PathBuf>,
    /// For https: the certificate to show
    #[arg(long, global = true, env = "KEYWAY_CERT", hide_env_values = true, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// For https: the certificate's key [default: in the certificate's file]
    #[arg(long = "key", global = true, env = "KEYWAY_KEY", hide_env_values = true, value_name = "FILE")]
    cert_key: Option<PathBuf>,
}

#[derive(Debug, PartialEq)]
pub struct Url {
    address: Address,
    is_https: bool,
    /// What a reverse proxy puts before every path.
    prefix: String,
}

impl Target {
    pub fn url(&self) -> Result<Url, &'static str> {
        // The text is not quoted, since it may hold a password.
        let text = self.admin.as_deref().map(str::trim).filter(|text| !text.is_empty());
        Url::parse(text.unwrap_or(DEFAULT_URL))
            .ok_or("--admin or KEYWAY_ADMIN must look like http://host:9380, https://host or host:9380")
    }
}

impl Url {
    pub(super) fn parse(text: &str) -> Option<Url> {
        let uri: Uri =
            if text.contains("://") { text.parse() } else { format!("http://{text}").parse() }.ok()?;
        let (is_https, usual_port) = match uri.scheme_str()? {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => return None,
        };
        let authority = uri.authority()?.as_str();
        let address = authority.parse().or_else(|_| format!("{authority}:{usual_port}").parse()).ok()?;
        Some(Url { address, is_https, prefix: uri.path().trim_end_matches('/').to_owned() })
    }
}

/// The API's own refusal, as opposed to a failure to reach it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub status: StatusCode,
    message: String,
}

pub type Upgraded = TokioIo<hyper::upgrade::Upgraded>;

pub struct Client {
    url: Url,
    http: HttpClient,
    token: Option<Secret>,
    /// `--json`
    pub prints_json: bool,
}

impl Client {
    pub fn new(url: Url, target: Target) -> Result<Client> {
        let identity = target.cert.map(|cert| (cert.clone(), target.cert_key.unwrap_or(cert)));
        let tls = TlsClient { ca: target.cacert, identity, server_name: None };
        let token = target.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        Ok(Client {
            http: HttpClient::new(url.is_https.then(|| tls.load()).transpose()?, CONNECT_TIMEOUT),
            url,
            token: token.map(Secret::new),
            prints_json: target.json,
        })
    }

    /// Succeeds while the proxy serves clients.
    pub async fn ready(&self) -> Result<()> {
        self.exchange(Method::GET, "/readyz", Bytes::new()).await.map(drop)
    }

    /// `path` is under `/api/v1`, here and below.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, Bytes::new()).await
    }

    pub async fn change(&self, method: Method, path: &str, mut body: Value) -> Result<Value> {
        // An option that was not given is left out, and so gets the server's default.
        if let Some(fields) = body.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        self.call(method, path, body.to_string().into()).await
    }

    /// Opens a connection that then speaks `protocol`.
    pub async fn upgrade(&self, path: &str, protocol: &str) -> Result<Upgraded> {
        let answer =
            self.request(Method::GET, &format!("/api/v1{path}"), Bytes::new(), Some(protocol)).await?;
        Ok(TokioIo::new(hyper::upgrade::on(answer).await?))
    }

    /// Prints `answer` whole under `--json`, and else as `render` puts it.
    pub fn show<T: DeserializeOwned>(&self, answer: Value, render: impl FnOnce(T) -> String) -> Result<()> {
        if self.prints_json { output::print_json(&answer) } else { output::print(render(read(&answer)?)) }
    }

    async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: Bytes) -> Result<T> {
        let answer = self.exchange(method, &format!("/api/v1{path}"), body).await?;
        serde_json::from_slice(&answer)
            .with_context(|| format!("{} does not answer as keyway does", self.url.address))
    }

    /// An answer that goes on.
    pub async fn follow(&self, path: &str) -> Result<LineReader> {
        let path = format!("/api/v1{path}");
        let answer = self.request_with(Method::GET, &path, Bytes::new(), None, async |body| Ok(body)).await?;
        Ok(LineReader::new(answer.into_body()))
    }

    async fn exchange(&self, method: Method, path: &str, body: Bytes) -> Result<Bytes> {
        Ok(self.request(method, path, body, None).await?.into_body())
    }

    async fn request(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
        upgrade: Option<&str>,
    ) -> Result<Response<Bytes>> {
        self.request_with(method, path, body, upgrade, whole).await
    }

    /// `read` gets the body of a success.
    async fn request_with<T>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
        upgrade: Option<&str>,
        read: impl AsyncFnOnce(Incoming) -> Result<T, HttpError>,
    ) -> Result<Response<T>> {
        let (timeout, caveat) = match method {
            Method::GET => (READ_TIMEOUT, ""),
            _ => (CHANGE_TIMEOUT, "; the change may have been made, so look at `keyway operations` first"),
        };
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url.prefix));
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        if let Some(protocol) = upgrade {
            request = request.header(header::CONNECTION, "upgrade").header(header::UPGRADE, protocol);
        }
        let request = request.header(header::CONTENT_TYPE, "application/json").body(Full::new(body));
        let request = request.context("the token cannot be sent in an HTTP header")?;

        let address = &self.url.address;
        let answered = async {
            let response = match *request.method() {
                Method::GET if upgrade.is_none() => self.http.query(address, request).await?,
                _ => self.http.change(address, request).await?,
            };
            let (head, body) = response.into_parts();
            Ok(match head.status.is_success() || head.status.is_informational() {
                true => Ok(Response::from_parts(head, read(body).await?)),
                false => Err(self.refusal(head.status, &whole(body).await?)),
            })
        };
        match tokio::time::timeout(timeout, answered).await {
            Ok(Ok(answer)) => Ok(answer?),
            Ok(Err(HttpError::Connect(error))) => bail!(
                "cannot reach keyway's admin API at {address}: {error}; is it running, and is --admin or \
                 KEYWAY_ADMIN right?"
            ),
            Ok(Err(HttpError::Exchange(error))) => bail!(
                "no answer from {address}: {error:#}; is that the admin port, with the right scheme and \
                 certificate{}",
                if caveat.is_empty() { "?" } else { caveat }
            ),
            Err(_) => bail!("no answer from {address} within {timeout:?}{caveat}"),
        }
    }

    fn refusal(&self, status: StatusCode, body: &[u8]) -> Refusal {
        let message = match serde_json::from_slice(body) {
            _ if status == StatusCode::UNAUTHORIZED && self.token.is_none() => {
                "the admin API needs its token; set KEYWAY_TOKEN".to_owned()
            }
            Ok(ErrorBody { error }) if status == StatusCode::UNAUTHORIZED => {
                format!("{}; check KEYWAY_TOKEN", one_line(&error))
            }
            Ok(ErrorBody { error }) => one_line(&error),
            Err(_) => format!("{} answered {status}; is that keyway's admin API?", self.url.address),
        };
        Refusal { status, message }
    }
}

async fn whole(body: Incoming) -> Result<Bytes, HttpError> {
    let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await;
    Ok(body.map_err(|error| HttpError::Exchange(anyhow!(error)))?.to_bytes())
}

/// A part of an answer, as the type that the server made it from.
pub fn read<T: DeserializeOwned>(answer: &Value) -> Result<T> {
    T::deserialize(answer).context("cannot read the proxy's answer; is it another version? --json prints it")
}

/// A name or a key, for use in a path or a query.
pub fn encode(text: impl AsRef<[u8]>) -> String {
    percent_encode(text.as_ref(), NON_ALPHANUMERIC).to_string()
}

#[cfg(test)]
mod tests {
    use super::Url;

    #[test]
    fn an_admin_address_is_read_as_people_write_it() {
        for (text, address, is_https, prefix) in [
            ("localhost:9380", "localhost:9380", false, ""),
            ("http://[::1]:9380/", "[::1]:9380", false, ""),
            ("HTTPS://keyway.test/ops/", "keyway.test:443", true, "/ops"),
        ] {
            let expected = Url { address: address.parse().unwrap(), is_https, prefix: prefix.to_owned() };
            assert_eq!(Url::parse(text), Some(expected));
        }
        for text in ["redis://a:1", "http://", "a b", "http://a:99999", "http://user:s3cret@a:1"] {
            assert_eq!(Url::parse(text), None, "{text}");
        }
    }
}
