//! The monitoring port's certificate: the operator's own, or else one from the place CA.

use std::{
    fmt,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use cba_store::clock;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use crate::{
    config::Config,
    error::{Error, Result},
    home::check_private,
    keys::{Kind, tls_provider},
    serve::replica::Replica,
    sync::lock,
};

const MAX_PEM_LEN: usize = 1 << 20;
const DAY_SECONDS: u64 = 24 * 3600;

/// What a certificate depends on: the fleet's record, its place CA in use, and the period of time.
type Edition = (Vec<u8>, usize, u64);

struct Identity {
    replica: Arc<Replica>,
    listens_on: IpAddr,
    current: Mutex<Option<(Edition, Option<Arc<CertifiedKey>>)>>,
}

pub(super) fn acceptor(replica: Arc<Replica>, listens_on: IpAddr) -> Result<TlsAcceptor, rustls::Error> {
    let builder =
        ServerConfig::builder_with_provider(tls_provider().into()).with_safe_default_protocol_versions()?;
    let identity = Arc::new(Identity { replica, listens_on, current: Mutex::default() });
    Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(identity)).into())
}

pub(super) fn own_identity(config: &Config) -> Option<Result<Arc<CertifiedKey>>> {
    let wrong = |problem: &dyn fmt::Display| Error::MonitorCertificate(problem.to_string());
    let read = |certificate, key| {
        check_private(key)?;
        let (chain, key) =
            (cba_cli::read_text(certificate, MAX_PEM_LEN)?, cba_cli::read_text(key, MAX_PEM_LEN)?);
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).flatten().collect();
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| wrong(&"the key is not in PEM, or has a passphrase"))?;
        Ok(CertifiedKey::from_der(chain, key, &tls_provider()).map_err(|error| wrong(&error))?.into())
    };
    match (config.metrics_certificate.as_deref(), config.metrics_key.as_deref()) {
        (Some(certificate), Some(key)) => Some(read(certificate, key)),
        (None, None) => None,
        _ => Some(Err(wrong(&"it needs both files"))),
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Identity")
    }
}

impl ResolvesServerCert for Identity {
    /// Files are read again each minute, so a renewal needs no restart. If that fails, the last certificate stays.
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (config, keyring, now) = (&self.replica.config, self.replica.keyring(), clock::now());
        let period = if config.metrics_certificate.is_some() { 60 } else { 7 * DAY_SECONDS };
        let edition = (keyring.stored.record.clone(), keyring.fleet.in_use(Kind::PlaceCa, now), now / period);
        let mut current = lock(&self.current);
        if current.as_ref().is_none_or(|(known, _)| *known != edition) {
            let fresh = own_identity(config).unwrap_or_else(|| {
                let own = ["localhost".into(), "127.0.0.1".into(), "::1".into(), self.listens_on.to_string()];
                let hosts = keyring.fleet.servers.iter().map(|address| address.host().to_owned()).chain(own);
                Ok(keyring.monitor_identity(hosts.collect(), now, 30 * DAY_SECONDS)?)
            });
            let fresh = fresh.inspect_err(|error| warn!("{error}")).ok();
            *current = Some((edition, fresh.or_else(|| current.take()?.1)));
        }
        current.as_ref()?.1.clone()
    }
}
