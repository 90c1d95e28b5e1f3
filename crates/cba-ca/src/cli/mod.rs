//! The `cba` command.

mod args;
mod error;
mod progress;
mod prove;
mod report;
mod signals;
mod waiting;
mod watch;

use std::{process::ExitCode, sync::Arc};

use crate::{Client, Policy, Stage, cancel::Cancellation};
use cba_cli::{print, read_text, tell};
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
        tell(format_args!("cba: {error}"));
        if let Error::Interrupted(signal, _) = error {
            // So that a shell sees what ended the command, and ends its script too.
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
        error.exit_status().into()
    })
}

/// Does `work` in a session, which a signal ends cleanly.
fn with_client<T: Send>(
    tee: &Tee,
    work: impl FnOnce(&mut Client) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    interruptible(|cancellation| work(&mut Client::open(tee.soft_dir(), cancellation.clone())?))
}

/// As [`with_client`], for work that takes the turn.
fn in_turn<T: Send>(
    tee: &Tee,
    work: impl FnOnce(&mut Client) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    interruptible(|cancellation| {
        let _others_wait = match tee {
            Tee::Optee => waiting::for_other_commands(cancellation)?,
            Tee::Soft(_) => None,
        };
        let mut client = Client::open(tee.soft_dir(), cancellation.clone())?;
        work(&mut client)
    })
}

fn interruptible<T: Send>(
    work: impl FnOnce(&Arc<Cancellation>) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    match signals::cancelling(work)? {
        (Err(error), Some(signal)) => Err(Error::Interrupted(signal, error.into())),
        (result, _) => result,
    }
}

fn run(tee: &Tee, command: Command) -> Result<ExitCode, Error> {
    match command {
        Command::Provision { file } => {
            let text = read_text(&file, MAX_TEXT_LEN)?;
            in_turn(tee, |client| provision(client, &text))?;
        }
        Command::Enroll => in_turn(tee, enroll)?,
        Command::Nonce => print(&(hex::encode(with_client(tee, |client| Ok(client.nonce()?))?) + "\n"))?,
        Command::Prove { nonce } => in_turn(tee, |client| prove::run(client, &nonce))?,
        Command::Verify(args) => verify(tee, args)?,
        Command::Watch(args) => {
            return signals::cancelling(|stop| watch::run(&args, tee, stop))?.0.map(ExitCode::from);
        }
        Command::Status => {
            print(&with_client(tee, |client| Ok(report::status(&client.status()?, client.last_failure())))?)?;
        }
        Command::Queue(action) => queue(tee, action)?,
        Command::Forget { .. } => {
            in_turn(tee, |client| Ok(client.forget()?))?;
            tell("the identity, the invite and the queue are gone; run `cba provision` with a new invite");
        }
        Command::Manual { dir } => cba_cli::write_manual(Cli::command(), &dir)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn provision(client: &mut Client, text: &str) -> Result<(), Error> {
    client.provision(text)?;
    let status = client.status()?;
    match (status.stage, status.device) {
        (Stage::Invited | Stage::Registered, Some(device)) => {
            tell(format_args!("provisioned as {device}; run `cba enroll` next"));
        }
        (_, Some(device)) => {
            tell(format_args!("took the server's keys; this device stays enrolled as {device}"))
        }
        _ => tell("provisioned with the server's keys"),
    }
    Ok(())
}

fn enroll(client: &mut Client) -> Result<(), Error> {
    let bar = progress::recording(client, "recording this place", |set| set.enrol_seconds);
    let enrolled = client.enroll();
    bar.finish_and_clear();
    enrolled?;
    tell("enrolled");
    match client.assessment() {
        Ok(assessment) => tell(assessment.trim_end()),
        Err(error) => {
            tell(format_args!("the enrolment holds, but its links cannot be assessed now: {error}"))
        }
    }
    Ok(())
}

fn queue(tee: &Tee, action: Queue) -> Result<(), Error> {
    let status = match action {
        Queue::List => with_client(tee, |client| Ok(client.status()?)),
        Queue::Flush => in_turn(tee, |client| Ok(client.flush().and_then(|()| client.status())?)),
        Queue::Clear => in_turn(tee, |client| Ok(client.clear_queue().and_then(|()| client.status())?)),
    }?;
    print(&report::queue(&status))?;
    if status.queue.is_empty() {
        tell("the queue is empty");
    }
    if status.expired > 0 {
        tell(format_args!(
            "{} expired after a day in the queue, or made room for newer ones",
            status.expired
        ));
    }
    Ok(())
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
        None => with_client(tee, |client| Ok(client.verify(&nonce, &proof, &policy)?))?,
    };
    Ok(print(&report::claims(&claims))?)
}
