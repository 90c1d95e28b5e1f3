//! Small text files, as editors, terminals and Windows save them.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

/// A file that gives no text.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// It cannot be opened or read.
    #[error("cannot read {0}: {1}")]
    Io(PathBuf, io::Error),
    /// It is over the limit.
    #[error("{0} is over the limit of {1} bytes; check that it is the right file")]
    TooLong(PathBuf, usize),
    /// It holds a NUL, which no editor shows and no format here allows.
    #[error(
        "{0} holds zero bytes, so it is not text in UTF-8, or in UTF-16 with a byte-order mark; save it as plain text in UTF-8"
    )]
    NotText(PathBuf),
}

impl TextError {
    /// The exit status that it calls for.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Io(_, error) => crate::exit_status_of(error),
            Self::TooLong(..) | Self::NotText(_) => crate::EXIT_BAD_INPUT,
        }
    }
}

/// Reads a file, or standard input for `-`, of at most `limit` bytes.
///
/// It is UTF-8 unless a byte-order mark says UTF-16, and every line ending becomes `\n`. Invalid
/// bytes become U+FFFD, for the caller to refuse where they matter.
pub fn read_text(path: &Path, limit: usize) -> Result<Zeroizing<String>, TextError> {
    let failed = |error| TextError::Io(path.into(), error);
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(failed)?)
    };
    let mut bytes = Zeroizing::new(Vec::with_capacity(limit.min(64 * 1024)));
    source.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(failed)?;
    if bytes.len() > limit {
        return Err(TextError::TooLong(path.into(), limit));
    }
    let text = Zeroizing::new(encoding_rs::UTF_8.decode(&bytes).0.into_owned());
    if text.contains('\0') {
        return Err(TextError::NotText(path.into()));
    }
    // A string that grows would leave copies of a secret behind.
    let mut unix = Zeroizing::new(String::with_capacity(text.len()));
    for line in text.split_inclusive('\n') {
        let (line, ending) = line.strip_suffix("\r\n").map_or((line, ""), |line| (line, "\n"));
        unix.extend(line.chars().map(|character| if character == '\r' { '\n' } else { character }));
        unix.push_str(ending);
    }
    Ok(unix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read_text(file.path(), 100).map(|text| text.to_string()).map_err(|error| error.to_string())
    }

    fn utf16(text: &str) -> [Vec<u8>; 2] {
        [u16::to_le_bytes, u16::to_be_bytes].map(|unit| text.encode_utf16().flat_map(unit).collect())
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        for saved in ["a é\nb\n", "a é\r\nb\r\n", "a é\rb\r"] {
            let marked = format!("\u{feff}{saved}");
            let [little, big] = utf16(&marked);
            for bytes in [saved.as_bytes(), marked.as_bytes(), &little, &big] {
                assert_eq!(read(bytes).unwrap(), "a é\nb\n");
            }
        }
    }

    #[test]
    fn other_encodings_are_not_guessed() {
        for bytes in utf16("a = 1\n") {
            assert!(read(&bytes).unwrap_err().contains("save it as plain text in UTF-8"));
        }
        assert_eq!(read(b"a \xe9\n").unwrap(), "a \u{fffd}\n");
    }

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(*read_text(file.path(), 5).unwrap(), "12345");
        assert!(matches!(read_text(file.path(), 4), Err(TextError::TooLong(_, 4))));
    }
}
