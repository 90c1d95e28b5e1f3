//! `cba prove`.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt},
    },
    time::Instant,
};

use cba_proto::Proof;
use serde_json::json;

use super::{
    error::Error,
    format::{Format, Report},
    progress,
};
use crate::{Client, Code, Nonce, QueuedState};

/// The measurements that can wait in the queue.
const MAX_WAITING: usize = 16;

pub(super) fn live(
    client: &mut Client,
    nonce: &Nonce,
    deadline: Option<Instant>,
    format: Format,
) -> Result<(), Error> {
    let proof = with_progress(client, |client| client.prove_live(nonce, deadline))?;
    deliver(&format.render(report(&proof))).map(drop).map_err(Error::Output)
}

pub(super) fn or_queue(client: &mut Client, nonce: &Nonce, format: Format) -> Result<(), Error> {
    client.keep_results(true)?;
    let proof = with_progress(client, |client| client.prove(nonce)).map_err(|error| {
        // A refusal reaches the caller as the exit status, whatever becomes of the text.
        let _ = client.keep_results(false);
        match error.code() {
            Some(Code::COMMUNICATION) if waiting(client).contains(nonce) => Error::Queued(error),
            Some(Code::STORAGE_NO_SPACE) if waiting(client).len() >= MAX_WAITING => Error::QueueFull(error),
            _ => error.into(),
        }
    })?;
    if deliver(&format.render(report(&proof))).map_err(Error::Undelivered)? {
        // The proof is out. If this fails, its copy in the queue expires.
        let _ = client.keep_results(false);
    }
    if is_deferred(&proof) {
        cba_cli::tell(
            "this proof is deferred: its measurement waited in the queue, or was too long on its way to the \
             server. A verifier refuses it without --allow-deferred; prove again for a live one",
        );
    }
    Ok(())
}

fn with_progress<T>(client: &mut Client, prove: impl FnOnce(&mut Client) -> T) -> T {
    let bar = progress::recording(client, "measuring the channel", |set| set.prove_seconds);
    let proved = prove(client);
    bar.finish_and_clear();
    proved
}

fn is_deferred(proof: &[u8]) -> bool {
    Proof::decode(proof).is_ok_and(|proof| proof.claims.deferred)
}

fn report(proof: &[u8]) -> Report {
    let digits = hex::encode(proof);
    Report { text: format!("{digits}\n"), json: json!({ "proof": digits, "deferred": is_deferred(proof) }) }
}

fn waiting(client: &mut Client) -> Vec<Nonce> {
    let queue = client.status().map(|status| status.queue).unwrap_or_default();
    queue.iter().filter(|entry| entry.state == QueuedState::Waiting).map(|entry| entry.nonce).collect()
}

/// Writes to standard output, where a reader that has gone is an error. Says whether the text went
/// anywhere: Rust opens `/dev/null` in place of a closed output.
fn deliver(text: &str) -> io::Result<bool> {
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    output.write_all(text.as_bytes())?;
    let own = output.metadata()?;
    if own.is_file() {
        // A network's disk may only now turn out to be full.
        output.sync_data()?;
    }
    Ok(!(own.file_type().is_char_device()
        && fs::metadata("/dev/null").is_ok_and(|null| null.rdev() == own.rdev())))
}
