//! `cba disk`: LUKS2 volumes whose key is sealed.

use std::{
    io::{self, Write},
    os::{fd::AsFd, unix::net::UnixStream},
    path::{Path, PathBuf},
};

use cba_cli::{read_text, tell};
use serde_json::json;
use zeroize::Zeroizing;

use super::{
    args::{Disk, Patience, Tee},
    error::Error,
    format::{Format, Report},
    luks::{DiskError, Volume},
    secrets,
    session::in_turn,
};

const SOCKET: &str = "/run/cba/disk.sock";
const MAX_CRYPTTAB_LEN: usize = 1 << 20;

pub(super) fn run(tee: &Tee, format: Format, command: Disk) -> Result<(), Error> {
    match command {
        Disk::Bind { volume, key_file } => Ok(format.print(bind(tee, &volume, key_file.as_deref())?)?),
        Disk::Unbind { volume, key_file } => {
            Volume::read(&volume)?.unbind(key_file.as_deref())?;
            tell(format_args!(
                "{} is bound no more; take {SOCKET} out of its line in /etc/crypttab",
                volume.display()
            ));
            Ok(format.print_if_json(json!({}))?)
        }
        Disk::Key { volume, patience } => secrets::write(&key(tee, &volume, patience)?),
        Disk::Serve(patience) => serve(tee, patience),
    }
}

fn key(tee: &Tee, volume: &Path, patience: Patience) -> Result<Zeroizing<Vec<u8>>, Error> {
    secrets::open(tee, Volume::read(volume)?.sealed_key()?, patience)
}

fn bind(tee: &Tee, path: &Path, key_file: Option<&Path>) -> Result<Report, Error> {
    let (volume, mut random) = (Volume::read(path)?, Zeroizing::new([0; 32]));
    volume.check_bindable()?;
    getrandom::fill(&mut *random).map_err(Error::NoRandom)?;
    let key = Zeroizing::new(hex::encode(*random));
    // Opened once now, so that a device which could not open it does not find that out at its next boot.
    let sealed = in_turn(tee, |client| {
        let sealed = client.seal(key.as_bytes())?;
        Ok(client.unseal(&sealed).map(|_| sealed)?)
    })?;
    volume.bind(key.as_bytes(), &sealed, key_file)?;
    tell("bound; keep its passphrase off this device, since that opens it anywhere");
    tell("to open it at boot, run `systemctl enable --now cba-disk.socket`, and add this to /etc/crypttab:");
    let line = format!("data UUID={} {SOCKET} luks,nofail", volume.uuid()?);
    Ok(Report { text: format!("{line}\n"), json: json!({ "crypttab": line }) })
}

/// systemd-cryptsetup takes all that comes before the close for the key, and without one asks for the passphrase.
fn serve(tee: &Tee, patience: Patience) -> Result<(), Error> {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (name, crypttab) = (volume_name(&socket), read_text(Path::new("/etc/crypttab"), MAX_CRYPTTAB_LEN)?);
    let volume = name.and_then(|name| header_of(&name, &crypttab)).ok_or(DiskError::UnknownVolume)?;
    Ok(socket.write_all(&key(tee, &volume, patience)?)?)
}

/// Its client's address ends in it.
#[cfg(target_os = "linux")]
fn volume_name(socket: &UnixStream) -> Option<String> {
    use std::os::linux::net::SocketAddrExt;
    let address = socket.peer_addr().ok()?;
    Some(str::from_utf8(address.as_abstract_name()?).ok()?.split_once("/cryptsetup/")?.1.into())
}

#[cfg(not(target_os = "linux"))]
fn volume_name(_: &UnixStream) -> Option<String> {
    None
}

fn header_of(name: &str, crypttab: &str) -> Option<PathBuf> {
    let fields = crypttab
        .lines()
        .map(|line| Vec::from_iter(line.split_whitespace()))
        .find(|fields| fields.first() == Some(&name))?;
    let detached = fields
        .get(3)
        .and_then(|options| options.split(',').find_map(|option| option.strip_prefix("header=")));
    let source = detached.unwrap_or(fields.get(1)?);
    Some(match source.split_once('=') {
        Some((tag @ ("UUID" | "PARTUUID" | "LABEL" | "PARTLABEL"), value)) => {
            format!("/dev/disk/by-{}/{}", tag.to_ascii_lowercase(), value.trim_matches('"')).into()
        }
        _ => source.into(),
    })
}

#[test]
fn a_volumes_header_is_where_crypttab_says() {
    let crypttab = "# a /dev/old\na UUID=\"12\" /run/cba/disk.sock luks\nb\t/dev/vdb\nc /dev/vdc none luks,header=/boot/c\nd\n";
    let found = ["a", "b", "c", "d", "e"].map(|name| header_of(name, crypttab));
    assert_eq!(
        found,
        [Some("/dev/disk/by-uuid/12".into()), Some("/dev/vdb".into()), Some("/boot/c".into()), None, None]
    );
}
