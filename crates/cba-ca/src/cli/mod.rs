//! The `cba` command.

mod args;
mod certificate;
mod disk;
mod error;
mod format;
mod hook;
mod luks;
mod pace;
mod progress;
mod prove;
mod report;
mod secrets;
mod session;
mod signals;
mod timeout;
mod validity;
mod waiting;
mod watch;

use std::{process::ExitCode, time::Instant};

use crate::{Client, Code, Nonce, Policy, Refusal, Stage};
use cba_cli::{read_text, tell};
use cba_proto::text::{Block, MAX_TEXT_LEN, public_key_to_pem, public_keys_from_pem};
use cba_verifier::Verifier;
use clap::{CommandFactory, Parser};
use serde_json::{Value, json};

use self::{
    args::{Cli, Command, Prove, Queue, Tee, Verify},
    error::Error,
    format::{Format, Report},
    session::{in_turn, with_client},
};

/// Runs the command.
pub fn main() -> ExitCode {
    let Cli { tee, json, command } = Cli::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
            let _ = Format::Json.print_if_json(json!({ "error": "usage", "message": error.to_string() }));
        }
        error.exit()
    });
    let format = if json { Format::Json } else { Format::Text };
    run(&tee, format, command).unwrap_or_else(|error| {
        tell(format_args!("cba: {error}"));
        // The exit status tells of the failure, whatever becomes of this.
        let _ = format.print_if_json(format::failure(&error));
        if let Error::Interrupted(signal, _) = error {
            // So that a shell sees what ended the command, and ends its script too.
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
        error.exit_status().into()
    })
}

fn run(tee: &Tee, format: Format, command: Command) -> Result<ExitCode, Error> {
    match command {
        Command::AttestationKey if let Tee::Soft(_, Some(tpm)) = tee => {
            let text = public_key_to_pem(&tpm.endorsement_key()?);
            format.print(Report { json: json!({ "endorsement_key": text }), text })?;
        }
        Command::Seal => secrets::seal(tee)?,
        Command::Unseal(patience) => secrets::unseal(tee, patience)?,
        Command::Disk(command) => disk::run(tee, format, command)?,
        Command::AttestationKey => format.print(with_client(tee, attestation_key)?)?,
        Command::Provision { file } => {
            let text = read_text(&file, MAX_TEXT_LEN)?;
            format.print_if_json(in_turn(tee, |client| provision(client, &text))?)?;
        }
        Command::Calibrate => format.print_if_json(in_turn(tee, calibrate)?)?,
        Command::Enroll => format.print_if_json(in_turn(tee, enroll)?)?,
        Command::Nonce => format.print(nonce()?)?,
        Command::Prove(Prove { timeout: Some(timeout), supervised: false, .. }) => {
            return timeout::supervise(timeout).map(ExitCode::from);
        }
        Command::Prove(Prove { nonce, live, timeout, .. }) => {
            let deadline = timeout.map(|timeout| Instant::now() + timeout);
            deadline.map_or(Ok(()), |_| timeout::follow_supervisor())?;
            in_turn(tee, |client| match live || deadline.is_some() {
                true => prove::live(client, &nonce, deadline, format),
                false => prove::or_queue(client, &nonce, format),
            })?;
        }
        Command::Verify(args) => format.print(verify(tee, args)?)?,
        Command::Watch(args) => {
            return signals::cancelling(|stop| watch::run(&args, tee, format, stop))?.0.map(ExitCode::from);
        }
        Command::Status => {
            format.print(with_client(tee, |client| {
                Ok(report::status(&client.status()?, client.last_failure()))
            })?)?;
        }
        Command::Queue(action) => queue(tee, format, action)?,
        Command::Forget { destroy_secrets, .. } => {
            in_turn(tee, |client| {
                // Damaged storage has no status. Its secrets stay, for after the next invite.
                if !destroy_secrets && client.status().is_ok_and(|status| status.has_sealed) {
                    return Err(Error::HasSecrets);
                }
                client.forget()?;
                Ok(if destroy_secrets { client.destroy_secrets() } else { Ok(()) }?)
            })?;
            tell("the identity, the invite and the queue are gone; run `cba provision` with a new invite");
            format.print_if_json(json!({}))?;
        }
        Command::Manual { dir } => cba_cli::write_manual(Cli::command(), &dir)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn nonce() -> Result<Report, Error> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).map_err(Error::NoRandom)?;
    let nonce = hex::encode(nonce);
    Ok(Report { text: format!("{nonce}\n"), json: json!({ "nonce": nonce }) })
}

fn attestation_key(client: &mut Client) -> Result<Report, Error> {
    let key = client.attestation_key()?;
    let (text, fingerprint) = (key.to_text()?, hex::encode(key.fingerprint()));
    tell(format_args!("its fingerprint is {fingerprint}"));
    if key.is_public_knowledge() {
        tell("warning: this OP-TEE has no hardware unique key, so anyone can compute this key");
    }
    Ok(Report { json: json!({ "attestation_key": text, "fingerprint": fingerprint }), text })
}

fn provision(client: &mut Client, text: &str) -> Result<Value, Error> {
    let (is_change, status) = (client.provision_anew(text)?, client.status()?);
    match (status.stage, status.device) {
        (Stage::Enrolled, Some(device)) if !is_change => tell(format_args!(
            "nothing changed: this device has had this before, and stays enrolled as {device}"
        )),
        _ if !is_change => tell("nothing changed: this device has had this before"),
        (Stage::Invited | Stage::Registered, Some(device)) => {
            tell(format_args!(
                "provisioned as {device}; run `cba enroll` next, or `cba calibrate` first if the sensor is not mounted yet"
            ));
        }
        (_, Some(device)) => {
            tell(format_args!("took the server's keys; this device stays enrolled as {device}"))
        }
        _ => tell("provisioned with the server's keys"),
    }
    let mut json = report::status(&status, None).json;
    json["changed"] = is_change.into();
    Ok(json)
}

fn calibrate(client: &mut Client) -> Result<Value, Error> {
    let summary = client.calibrate(progress::walking())?;
    tell("calibrated: that is enough, so mount the sensor");
    tell(summary.trim_end());
    Ok(json!({ "summary": summary }))
}

fn enroll(client: &mut Client) -> Result<Value, Error> {
    let bar = progress::recording(client, "recording this place", |set| set.enrol_seconds);
    let enrolled = client.enroll();
    bar.finish_and_clear();
    match enrolled {
        Err(error) if error.refusal() == Some(&Refusal::AlreadyEnrolled) => {
            tell(format_args!("nothing changed: {error}"));
            return Ok(json!({ "changed": false, "assessment": null }));
        }
        enrolled => enrolled?,
    }
    tell("enrolled");
    let assessment = client.assessment();
    match &assessment {
        Ok(assessment) => tell(assessment.trim_end()),
        Err(error) => {
            tell(format_args!("the enrolment holds, but its links cannot be assessed now: {error}"))
        }
    }
    Ok(json!({ "changed": true, "assessment": assessment.ok() }))
}

fn queue(tee: &Tee, format: Format, action: Queue) -> Result<(), Error> {
    let status = match action {
        Queue::List => with_client(tee, |client| Ok(client.status()?)),
        Queue::Flush => in_turn(tee, |client| Ok(client.flush().and_then(|()| client.status())?)),
        Queue::Clear => in_turn(tee, |client| Ok(client.clear_queue().and_then(|()| client.status())?)),
    }?;
    format.print(report::queue(&status))?;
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
    Verify { nonce, proof, device, assurance, allow_deferred, max_age, keys }: Verify,
) -> Result<Report, Error> {
    let policy = Policy::new(device, assurance).allow_deferred(allow_deferred);
    let policy = max_age.map_or(policy, |age| policy.max_age(age.as_secs(), report::now()));
    let claims = match keys {
        Some(path) => {
            let keys = public_keys_from_pem(&read_text(&path, MAX_TEXT_LEN)?)
                .map_err(|error| Error::Keys(path, error))?;
            *Verifier::new(&keys).verify(&nonce, &proof, &policy)?.claims()
        }
        None => with_client(tee, |client| {
            client.verify(&nonce, &proof, &policy).map_err(|error| match error {
                crate::Error::Policy(cause) => cause.into(),
                // The TA has refused it, and says why only in words.
                _ if error.code() == Some(Code::EXTERNAL_CANCEL)
                    && let Err(crate::Error::Unverified(cause)) =
                        client.verified(&nonce, &proof, &policy) =>
                {
                    cause.into()
                }
                _ => error.into(),
            })
        })?,
    };
    Ok(report::claims(&claims))
}
