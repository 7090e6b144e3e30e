//! Turns PEM files into rustls configurations.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

/// TLS on a socket that keyway listens on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsServer {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// When present, peers must show a certificate that this authority signed.
    pub client_ca: Option<PathBuf>,
}

/// TLS on a connection that keyway opens.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsClient {
    /// The system's authorities when absent.
    pub ca: Option<PathBuf>,
    /// The certificate and the key that keyway shows.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name to expect in place of the host that was dialled.
    pub server_name: Option<String>,
}

/// A loaded [`TlsClient`].
#[derive(Clone, Debug)]
pub struct Connector {
    pub config: Arc<ClientConfig>,
    server_name: Option<String>,
}

impl TlsServer {
    /// For dialing another proxy. The proxies of a fleet have their certificates from one authority: the one
    /// that they demand of their callers, or else one in their own chain.
    pub fn as_client(&self) -> TlsClient {
        TlsClient {
            ca: Some(self.client_ca.clone().unwrap_or_else(|| self.cert.clone())),
            identity: Some((self.cert.clone(), self.key.clone())),
            server_name: None,
        }
    }

    pub fn load(&self) -> Result<Arc<ServerConfig>> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            Some(ca) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(roots(ca)?.into(), provider());
                builder.with_client_cert_verifier(verifier.build()?)
            }
            None => builder.with_no_client_auth(),
        };
        let config = builder.with_single_cert(certificates(&self.cert)?, private_key(&self.key)?);
        Ok(Arc::new(config.with_context(|| mismatch(&self.cert, &self.key))?))
    }
}

impl TlsClient {
    pub fn load(&self) -> Result<Connector> {
        let roots = match &self.ca {
            Some(ca) => roots(ca)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots
            }
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let config = match &self.identity {
            Some((cert, key)) => builder
                .with_client_auth_cert(certificates(cert)?, private_key(key)?)
                .with_context(|| mismatch(cert, key))?,
            None => builder.with_no_client_auth(),
        };
        Ok(Connector { config: Arc::new(config), server_name: self.server_name.clone() })
    }
}

impl Connector {
    /// The name that the certificate of `host` must carry.
    pub fn name_of(&self, host: &str) -> io::Result<ServerName<'static>> {
        ServerName::try_from(self.server_name.as_deref().unwrap_or(host).to_owned()).map_err(io::Error::other)
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!chain.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(chain)
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    // The parser's own error may quote a line of the key.
    PrivateKeyDer::from_pem_slice(&pem)
        .ok()
        .with_context(|| format!("{} holds no PEM private key", path.display()))
}

fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| format!("{} is not a usable authority", path.display()))?;
    }
    Ok(roots)
}

fn mismatch(cert: &Path, key: &Path) -> String {
    format!("the key {} cannot be used with the certificate {}", key.display(), cert.display())
}
