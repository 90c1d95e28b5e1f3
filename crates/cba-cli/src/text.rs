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
}

impl TextError {
    /// The exit status that it calls for.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Io(_, error) => crate::exit_status_of(error),
            Self::TooLong(..) => crate::EXIT_BAD_INPUT,
        }
    }
}

/// Names the first character of a line that cannot be seen or that passes for another, as web pages
/// and word processors put them in, and says how to mend it.
pub fn describe_invisible(line: &str) -> Option<String> {
    line.chars().zip(1..).find_map(|(character, column)| {
        let (name, remedy) = match character {
            '\t' | '\n' | ' '..='~' => return None,
            '\u{a0}' | '\u{202f}' => ("a no-break space", "type a plain space in its place"),
            '\u{2018}'..='\u{201f}' => ("a typographic quotation mark", "type a plain one in its place"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => {
                ("a typographic dash", "type a plain hyphen in its place")
            }
            '\u{fffd}' => ("a byte that is not UTF-8", "save the file as UTF-8"),
            '\u{ad}'
            | '\u{200b}'..='\u{200f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{feff}' => ("an invisible character", "delete it"),
            _ if character.is_control() => ("a control character", "delete it"),
            _ if character.is_whitespace() => ("an unusual space", "type a plain space in its place"),
            _ => return None,
        };
        Some(format!("column {column} holds {name} (U+{:04X}); {remedy}", u32::from(character)))
    })
}

/// Reads a file, or standard input for `-`, of at most `limit` bytes.
///
/// It takes UTF-8 and UTF-16, with or without a byte-order mark, and turns every line ending into
/// `\n`. Bytes of any other encoding become U+FFFD, for the caller to refuse where they matter.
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
    Ok(decode(&bytes))
}

fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
        char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let text: Zeroizing<String> = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    });
    let unix = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Zeroizing::new(unix.replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for saved in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a é\rb\r"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(*decode(bytes), "a é\nb\n");
            }
        }
    }

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(*read_text(file.path(), 5).unwrap(), "12345");
        assert!(matches!(read_text(file.path(), 4), Err(TextError::TooLong(_, 4))));
    }
}
