//! The TLS that the options ask for.

use std::{path::Path, sync::Arc};

use rustls::{
    ClientConfig,
    pki_types::{PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

use super::{
    files,
    options::{Options, SslMode},
    verifier::{Authorities, Verifier},
};

fn read_all<T: PemObject>(option: &str, path: &Path) -> Result<Vec<T>, String> {
    let text = files::read(path).map_err(|error| format!("{option}: {error}"))?;
    let items = T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    items
        .filter(|items| !items.is_empty())
        .ok_or_else(|| format!("{} is no {option} in PEM form", path.display()))
}

/// Who may vouch for the server, if anyone must.
fn authorities(options: &Options, mode: SslMode) -> Result<Option<Authorities>, String> {
    // A check proves nothing where its failure leads to a plain connection.
    if mode < SslMode::Require {
        return Ok(None);
    }
    let wants_system = options.bytes("sslrootcert") == Some(b"system");
    let file = options.file("sslrootcert", ".postgresql/root.crt").filter(|_| !wants_system);
    let revoked = options.file("sslcrl", ".postgresql/root.crl").map(|path| read_all("sslcrl", &path));
    Ok(Some(Authorities {
        own: file.map(|path| read_all("sslrootcert", &path)).transpose()?.unwrap_or_default(),
        revoked: revoked.transpose()?.unwrap_or_default(),
        spares_own_the_name: mode == SslMode::Require,
    }))
}

pub(super) fn config(options: &Options, mode: SslMode) -> Result<ClientConfig, String> {
    #[allow(deprecated, reason = "it only lacks post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier::new(authorities(options, mode)?, &provider)?;
    let versions = if options.allows_tls12()? { rustls::ALL_VERSIONS } else { &[&TLS13] };
    let builder = ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
    let builder = builder
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match options.file("sslcert", ".postgresql/postgresql.crt") {
        Some(chain) => {
            let path =
                options.file("sslkey", ".postgresql/postgresql.key").ok_or("sslcert needs its sslkey")?;
            let key = PrivateKeyDer::from_pem_slice(files::read_private(&path)?.as_bytes()).ok();
            let key =
                key.and_then(|key| provider.key_provider.load_private_key(key).ok()).ok_or_else(|| {
                    format!(
                        "{} is no RSA, ECDSA or Ed25519 key in PEM form without a passphrase",
                        path.display()
                    )
                })?;
            // Not compared with the key here, which rustls cannot do for a certificate of version 1.
            let certified = CertifiedKey::new(read_all("sslcert", &chain)?, key);
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = options.bytes("sslsni") != Some(b"0");
    config.alpn_protocols = vec![b"postgresql".into()];
    Ok(config)
}
