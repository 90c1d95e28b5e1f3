//! The `cba` command.

mod args;
mod error;
mod progress;
mod report;
mod watch;

use std::process::ExitCode;

use crate::{Client, Policy, Stage};
use cba_cli::{print, read_text};
use cba_proto::text::{MAX_TEXT_LEN, public_keys_from_pem};
use cba_verifier::Verifier;
use clap::{CommandFactory, Parser};

use self::{
    args::{Cli, Command, Queue, Tee, Verify},
    error::Error,
};

/// Runs the command.
pub fn main() -> ExitCode {
    let Cli { tee, command } = Cli::parse();
    run(&tee, command).unwrap_or_else(|error| {
        eprintln!("cba: {error}");
        error.exit_status().into()
    })
}

fn open(tee: &Tee) -> Result<Client, crate::Error> {
    match tee {
        Tee::Optee => Client::optee(),
        Tee::Soft(dir) => Client::soft(dir),
    }
}

fn run(tee: &Tee, command: Command) -> Result<ExitCode, Error> {
    match command {
        Command::Provision { file } => {
            let text = read_text(&file, MAX_TEXT_LEN)?;
            let mut client = open(tee)?;
            client.provision(&text)?;
            let status = client.status()?;
            match (status.stage, status.device) {
                (Stage::Invited | Stage::Registered, Some(device)) => {
                    eprintln!("provisioned as {device}; run `cba enroll` next");
                }
                _ => eprintln!("provisioned with the server's keys"),
            }
        }
        Command::Enroll => {
            let mut client = open(tee)?;
            let bar = progress::recording(&mut client, "recording this place", |set| set.enrol_seconds);
            client.enroll().inspect_err(|_| bar.finish_and_clear())?;
            bar.finish_and_clear();
            eprintln!("enrolled");
            match client.assessment() {
                Ok(assessment) => eprintln!("{}", assessment.trim_end()),
                Err(error) => eprintln!("the enrolment holds, but its links cannot be assessed now: {error}"),
            }
        }
        Command::Nonce => print(&(hex::encode(open(tee)?.nonce()?) + "\n"))?,
        Command::Prove { nonce } => {
            // The queue keeps a result until the session ends, so print it before that.
            let mut client = open(tee)?;
            let bar = progress::recording(&mut client, "measuring the channel", |set| set.prove_seconds);
            let proof = client.prove(&nonce);
            bar.finish_and_clear();
            print(&(hex::encode(proof?) + "\n"))?;
        }
        Command::Verify(args) => verify(tee, args)?,
        Command::Watch(args) => return watch::run(&args, || open(tee)).map(ExitCode::from),
        Command::Status => {
            let mut client = open(tee)?;
            print(&report::status(&client.status()?, client.last_failure()))?;
        }
        Command::Queue(action) => {
            let mut client = open(tee)?;
            if matches!(action, Queue::Flush) {
                client.flush()?;
            }
            let status = client.status()?;
            print(&report::queue(&status))?;
            if status.queue.is_empty() {
                eprintln!("the queue is empty");
            }
            if status.expired > 0 {
                eprintln!("{} expired after a day in the queue", status.expired);
            }
        }
        Command::Manual { dir } => cba_cli::write_manual(Cli::command(), &dir)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn verify(
    tee: &Tee,
    Verify { nonce, proof, device, assurance, allow_deferred, keys }: Verify,
) -> Result<(), Error> {
    let policy = Policy::new(device, assurance).allow_deferred(allow_deferred);
    let claims = match keys {
        Some(path) => {
            let keys = public_keys_from_pem(&read_text(&path, MAX_TEXT_LEN)?)
                .map_err(|error| Error::Keys(path, error))?;
            *Verifier::new(&keys).verify(&nonce, &proof, &policy)?.claims()
        }
        None => open(tee)?.verify(&nonce, &proof, &policy)?,
    };
    Ok(print(&report::claims(&claims))?)
}
