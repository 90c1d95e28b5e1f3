//! `cba prove`.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt},
    },
};

use cba_proto::Proof;

use super::{error::Error, progress};
use crate::{Client, Code, Nonce, QueuedState};

/// The measurements that can wait in the queue.
const MAX_WAITING: usize = 16;

pub(super) fn run(client: &mut Client, nonce: &Nonce) -> Result<(), Error> {
    client.keep_results(true);
    let bar = progress::recording(client, "measuring the channel", |set| set.prove_seconds);
    let proved = client.prove(nonce);
    bar.finish_and_clear();
    let proof = match proved {
        Ok(proof) => proof,
        Err(error) => {
            // A refusal reaches the caller as the exit status, whatever becomes of the text.
            client.keep_results(false);
            let is_queue_full =
                error.code() == Some(Code::STORAGE_NO_SPACE) && waiting(client) >= MAX_WAITING;
            return Err(if is_queue_full { Error::QueueFull(error) } else { error.into() });
        }
    };
    if deliver(&(hex::encode(&proof) + "\n")).map_err(Error::Undelivered)? {
        client.keep_results(false);
    }
    if Proof::decode(&proof).is_ok_and(|proof| proof.claims.deferred) {
        cba_cli::tell(
            "this proof is deferred: its measurement waited in the queue, or was too long on its way to the \
             server. A verifier refuses it without --allow-deferred; prove again for a live one",
        );
    }
    Ok(())
}

fn waiting(client: &mut Client) -> usize {
    let queue = client.status().map(|status| status.queue).unwrap_or_default();
    queue.iter().filter(|entry| entry.state == QueuedState::Waiting).count()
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
