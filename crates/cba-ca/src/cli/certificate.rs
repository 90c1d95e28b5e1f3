//! The files of a place certificate and its key.

use std::{
    fs::{self, File, Metadata, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use cba_cli::{EXIT_BAD_INPUT, EXIT_TRY_LATER, read_text};
use cba_proto::{PublicKey, server::MAX_DER_LEN};
use p256::{
    SecretKey,
    pkcs8::{DecodePrivateKey, EncodePrivateKey},
};
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use tempfile::NamedTempFile;
use x509_cert::{
    Certificate,
    der::{Decode, DecodePem},
    request::CertReq,
};
use zeroize::Zeroizing;

use super::validity::Validity;
use crate::pem::{self, block};

const MAX_FILE_LEN: usize = 64 * 1024;
const MAX_LINKS: usize = 40;
/// In the name of every place CA.
const PLACE_CA: &str = "place CA";

#[derive(Debug, thiserror::Error)]
pub(super) enum CertificateError {
    #[error(transparent)]
    Read(#[from] cba_cli::TextError),
    #[error("cannot write {0}: {1}; check that its folder exists, has room, and is this user's to write in")]
    Write(PathBuf, io::Error),
    #[error(
        "{0} is mounted on its own, as into a container, and so cannot be replaced; mount the folder that holds it \
         instead, also for its readers, who would go on seeing the old file"
    )]
    Mounted(PathBuf),
    #[error(
        "{0} holds no P-256 private key in PEM without a passphrase; give --key a file that does not exist yet, \
         and one is made"
    )]
    NoKey(PathBuf),
    #[error(
        "{0} holds no request in PEM for a P-256 key, of up to 2 KiB; `openssl req -new -sha256 -key KEY` makes one"
    )]
    NoRequest(PathBuf),
    #[error(
        "{0} holds something other than one place certificate, and would be replaced; give --certificate another file"
    )]
    Occupied(PathBuf),
    #[error("the certificate and its key need a file each; give --certificate and --key different ones")]
    SameFile,
    #[error("cannot make a key or a request for a certificate: {0}")]
    Signing(#[from] rcgen::Error),
    #[error("the server's certificate cannot be read; check that both sides run a released version")]
    Unreadable,
}

impl CertificateError {
    pub(super) fn exit_status(&self) -> u8 {
        match self {
            Self::Read(error) => error.exit_status(),
            Self::Write(_, error) => cba_cli::exit_status_of(error),
            Self::Signing(_) | Self::Unreadable => EXIT_TRY_LATER,
            Self::NoKey(_) | Self::NoRequest(_) | Self::Occupied(_) | Self::Mounted(_) | Self::SameFile => {
                EXIT_BAD_INPUT
            }
        }
    }
}

type Result<T> = std::result::Result<T, CertificateError>;

/// A certificate that the server has just issued.
pub(super) struct Issued {
    certificate: Certificate,
    pem: String,
}

impl Issued {
    pub(super) fn parse(der: &[u8]) -> Result<Self> {
        let certificate = Certificate::from_der(der).map_err(|_| CertificateError::Unreadable)?;
        Ok(Self { certificate, pem: pem::encode("CERTIFICATE", der).ok_or(CertificateError::Unreadable)? })
    }

    pub(super) fn validity(&self) -> Validity {
        validity_of(&self.certificate)
    }
}

fn validity_of(certificate: &Certificate) -> Validity {
    let validity = certificate.tbs_certificate.validity;
    let [starts, expires] =
        [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
    Validity { starts, expires }
}

pub(super) struct Files<'a> {
    pub(super) certificate: &'a Path,
    /// The key or, if `is_request`, a request that was signed with it elsewhere.
    pub(super) key: &'a Path,
    pub(super) is_request: bool,
}

impl Files<'_> {
    /// That of the certificate that is there now.
    pub(super) fn stored(&self) -> Option<Validity> {
        self.read().as_ref().map(validity_of)
    }

    /// The same, unless it is for another key than `new`, and so of no use any more.
    pub(super) fn stored_for_key_of(&self, new: &Issued) -> Option<Validity> {
        let key = &new.certificate.tbs_certificate.subject_public_key_info;
        self.read()
            .filter(|old| old.tbs_certificate.subject_public_key_info == *key)
            .as_ref()
            .map(validity_of)
    }

    fn read(&self) -> Option<Certificate> {
        let text = self.certificate.is_file().then(|| read_text(self.certificate, MAX_FILE_LEN))?.ok()?;
        parse_place_certificate(&text)
    }

    /// A PKCS#10 request for the key as it is now, or for a new one. It fails if the certificate could not be stored.
    pub(super) fn request(&self) -> Result<Vec<u8>> {
        let (certificate, key) = (resolve(self.certificate)?, resolve(self.key)?);
        if certificate == key {
            return Err(CertificateError::SameFile);
        }
        check_replaceable(&certificate)?;
        if is_mount_point(&certificate) {
            return Err(CertificateError::Mounted(certificate));
        }
        draft(&certificate)?;
        if self.is_request {
            return read_request(&key);
        }
        if !key.exists() {
            create_key(&key)?;
        }
        let pair = read_key(&key)?;
        Ok(CertificateParams::default().serialize_request(&*pair)?.der().to_vec())
    }

    /// Replaces the certificate in one step. It keeps the old file's owner and mode.
    pub(super) fn store(&self, new: &Issued) -> Result<()> {
        let path = resolve(self.certificate)?;
        let (mut file, old) = (draft(&path)?, fs::metadata(&path).ok());
        let unwritten = |error: io::Error| match error.kind() {
            // A mount point that the system did not tell of beforehand.
            ErrorKind::ResourceBusy => CertificateError::Mounted(path.clone()),
            _ => CertificateError::Write(path.clone(), error),
        };
        // A file that has been given away is no longer this user's to change.
        let mode = old.as_ref().map_or(Permissions::from_mode(0o644), Metadata::permissions);
        file.as_file().set_permissions(mode).map_err(unwritten)?;
        if let Some(old) = &old
            && let Err(error) = give_owner_of(old, file.as_file())
        {
            cba_cli::tell(format_args!(
                "cba: warning: {} cannot keep its owner and group ({error}); let all read it, since it is no secret",
                path.display()
            ));
        }
        let replace = || {
            fill(&mut file, new.pem.as_bytes())?;
            file.persist(&path)?;
            sync_folder(&path)
        };
        replace().map_err(unwritten)
    }
}

/// It asks only for what differs, since a sandbox may forbid the call itself.
fn give_owner_of(old: &Metadata, file: &File) -> io::Result<()> {
    let new = file.metadata()?;
    // The group comes first and alone, since a user who may not give files away may still be in it.
    if new.gid() != old.gid() {
        fchown(file, None, Some(old.gid()))?;
    }
    if new.uid() != old.uid() {
        fchown(file, Some(old.uid()), None)?;
    }
    Ok(())
}

/// Linux tells that from version 5.8 on.
#[cfg(target_os = "linux")]
fn is_mount_point(path: &Path) -> bool {
    use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
    statx(CWD, path, AtFlags::empty(), StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

#[cfg(not(target_os = "linux"))]
fn is_mount_point(_: &Path) -> bool {
    false
}

/// The file that a path means. A link stays, and what it points to is written.
fn resolve(given: &Path) -> Result<PathBuf> {
    let mut path = given.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path = folder(&path).join(target);
    }
    let name = path
        .file_name()
        .filter(|_| !path.as_os_str().as_encoded_bytes().ends_with(b"/"))
        .ok_or_else(|| ErrorKind::IsADirectory.into());
    let resolved = name.and_then(|name| Ok(folder(&path).canonicalize()?.join(name)));
    resolved.map_err(|error| CertificateError::Write(given.into(), error))
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file that only its owner can read, to take the place of `path`.
fn draft(path: &Path) -> Result<NamedTempFile> {
    // The library's own error names the draft, which the user has never heard of.
    NamedTempFile::new_in(folder(path))
        .map_err(|error| CertificateError::Write(path.into(), error.kind().into()))
}

fn fill(file: &mut NamedTempFile, content: &[u8]) -> io::Result<()> {
    file.as_file_mut().write_all(content)?;
    file.as_file().sync_all()
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(folder(path))?.sync_all()
}

/// A slip of the options must not cost a key, or any other file.
fn check_replaceable(path: &Path) -> Result<()> {
    let Ok(found) = fs::metadata(path) else { return Ok(()) };
    let text = found.is_file().then(|| read_text(path, MAX_FILE_LEN)).transpose()?;
    let is_replaceable =
        text.is_some_and(|text| text.trim().is_empty() || parse_place_certificate(&text).is_some());
    if is_replaceable { Ok(()) } else { Err(CertificateError::Occupied(path.into())) }
}

/// If the text has one and no other block. A place CA's own certificate is none.
fn parse_place_certificate(text: &str) -> Option<Certificate> {
    let block = block(text, "CERTIFICATE").filter(|_| text.matches("-----BEGIN ").count() == 1)?;
    let certificate = Certificate::from_pem(&*block).ok()?;
    let (issuer, subject) = (&certificate.tbs_certificate.issuer, &certificate.tbs_certificate.subject);
    (issuer != subject && issuer.to_string().contains(PLACE_CA)).then_some(certificate)
}

fn create_key(path: &Path) -> Result<()> {
    let pair = Zeroizing::new(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?);
    let (text, mut file) = (Zeroizing::new(pair.serialize_pem()), draft(path)?);
    let created = fill(&mut file, text.as_bytes()).and_then(|()| match file.persist_noclobber(path) {
        // Another watch was quicker.
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => Ok(()),
        persisted => persisted.map_err(io::Error::from).and_then(|_| sync_folder(path)),
    });
    created.map_err(|error| CertificateError::Write(path.into(), error))
}

fn read_request(path: &Path) -> Result<Vec<u8>> {
    let is_of_p256 = |der: &Vec<u8>| {
        let key = CertReq::from_der(der)
            .and_then(|request| x509_cert::der::Encode::to_der(&request.info.public_key));
        der.len() <= MAX_DER_LEN && key.is_ok_and(|key| PublicKey::from_spki(&key).is_some())
    };
    let der = pem::decode(&read_text(path, MAX_FILE_LEN)?, "CERTIFICATE REQUEST");
    der.filter(is_of_p256).ok_or_else(|| CertificateError::NoRequest(path.into()))
}

fn read_key(path: &Path) -> Result<Zeroizing<KeyPair>> {
    let no_key = || CertificateError::NoKey(path.into());
    let text = read_text(path, MAX_FILE_LEN)?;
    let pkcs8 = parse_key(&text).and_then(|key| key.to_pkcs8_der().ok()).ok_or_else(no_key)?;
    let pair = KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8.as_bytes().into(), &PKCS_ECDSA_P256_SHA256);
    pair.map(Zeroizing::new).map_err(|_| no_key())
}

/// In either form that OpenSSL writes, with anything around it.
fn parse_key(text: &str) -> Option<SecretKey> {
    let pkcs8 = block(text, "PRIVATE KEY").and_then(|pem| SecretKey::from_pkcs8_pem(&pem).ok());
    pkcs8.or_else(|| SecretKey::from_sec1_pem(&block(text, "EC PRIVATE KEY")?).ok())
}
