//! libpq's password file and service file.

use std::{
    env, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

const MAX_LEN: usize = 1 << 20;

type Secret = Zeroizing<Vec<u8>>;

/// A file under the home folder, if it exists.
pub(super) fn in_home(name: &str) -> Option<PathBuf> {
    Some(env::home_dir()?.join(name)).filter(|path| path.is_file())
}

pub(super) fn read(path: &Path) -> Result<Zeroizing<String>, String> {
    // "-" is a file here, and not standard input.
    cba_cli::read_text(&Path::new(".").join(path), MAX_LEN).map_err(|error| error.to_string())
}

/// As in libpq, a file of root's may be shared with a group.
pub(super) fn read_private(path: &Path) -> Result<Zeroizing<String>, String> {
    let is_exposed = |file: fs::Metadata| file.mode() & if file.uid() == 0 { 0o037 } else { 0o077 } != 0;
    if fs::metadata(path).is_ok_and(is_exposed) {
        return Err(format!("other users can read {}; run `chmod 600` on it", path.display()));
    }
    read(path)
}

/// The password for a host, port, database and user, or else why there is none.
pub(super) fn password(path: &Path, wanted: [&str; 4]) -> Result<Secret, String> {
    let text = read_private(path)?;
    find_password(&text, wanted).ok_or_else(|| {
        // Only the fields before the password are looked at.
        let mut lines = text.lines().zip(1..).filter(|(line, _)| !line.starts_with('#'));
        let hint = lines.find_map(|(line, number)| {
            let end = line.match_indices(':').nth(3).map_or(0, |(end, _)| end);
            let stray = line[..end].chars().find(|c| !matches!(c, ' '..='~') && !c.is_alphanumeric())?;
            Some(format!(", and line {number} holds {stray:?}"))
        });
        format!(
            "{} has no line that starts with {}:{}",
            path.display(),
            wanted.join(":"),
            hint.unwrap_or_default()
        )
    })
}

fn find_password(text: &str, wanted: [&str; 4]) -> Option<Secret> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            let is_any = line.starts_with("*:");
            let (field, rest) = split_field(line);
            line = rest.filter(|_| is_any || *field == wanted)?;
        }
        Some(split_field(line).0.as_bytes().to_vec().into())
    })
}

/// The first field without its escapes, and what follows its colon.
fn split_field(line: &str) -> (Zeroizing<String>, Option<&str>) {
    let (mut field, mut characters) = (Zeroizing::new(String::with_capacity(line.len())), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    (field, None)
}

/// The options of a service, from the user's file or else the system's.
pub(super) fn service(name: &str) -> Result<Vec<(String, Secret)>, String> {
    let own = env::var_os("PGSERVICEFILE").map(PathBuf::from).or_else(|| in_home(".pg_service.conf"));
    let system =
        PathBuf::from(env::var_os("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".into()));
    let heading = format!("[{name}]");
    for path in own.into_iter().chain(Some(system.join("pg_service.conf")).filter(|path| path.is_file())) {
        let text = read(&path)?;
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        if lines.any(|line| line.starts_with(&heading)) {
            let option = |line: &str| {
                let (key, value) = line.split_once('=')?;
                Some((key.into(), value.as_bytes().to_vec().into()))
            };
            let options = lines.take_while(|line| !line.starts_with('[')).map(option).collect::<Option<_>>();
            return options.ok_or_else(|| format!("in {}, a line of {heading} lacks its =", path.display()));
        }
    }
    Err(format!("no service file has a section {heading}"))
}

#[test]
fn the_first_line_that_matches_gives_the_password() {
    let text =
        "#*:*:*:*:no\n\\*:*:*:*:no\nh:1:d:u\n\\:\\:1:*:d:u:a\\:b\\\\c:more\n*:1:*:u: é \n*:*:*:u:last\\\n";
    let find = |wanted| find_password(text, wanted).map(|found| String::from_utf8(found.to_vec()).unwrap());
    assert_eq!(find(["::1", "1", "d", "u"]).as_deref(), Some("a:b\\c"));
    assert_eq!(find(["h", "1", "d", "u"]).as_deref(), Some(" é "));
    assert_eq!(find(["h", "2", "d", "u"]).as_deref(), Some("last\\"));
    assert_eq!(find(["h", "1", "d", "v"]), None);
}
