//! A unit that runs `cba watch`, set up as docs/certificates.md says.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use cba_lab::files;
use cba_lab::process::Run;
use cba_lab::story::DEVICE;
use cba_lab::systemd::System;

pub(super) const CERTIFICATE: &str = "/var/lib/cba-watch/place.crt";
pub(super) const KEY: &str = "/var/lib/cba-watch/place.key";
/// The copy that the certificate's user makes when it is reloaded.
const LOADED: &str = "/run/loaded.crt";
/// It keeps within the server's limit on heartbeats, however long the rest of a test takes.
const PERIOD: &str = "15s";
/// Heartbeats at that period use it up only after the longest wait.
pub(super) const CAPTURE: &str = "--place 0 --seconds 600";
const PATIENCE: &str = "15m";

pub(super) struct Watch {
    /// Without `.service`. Its file in `/etc/default` has that name too.
    pub(super) unit: &'static str,
    pub(super) assurance: &'static str,
    pub(super) place_ca: String,
}

impl Watch {
    /// Starts it, and a service that uses its certificate.
    pub(super) fn enable(&self, system: &impl System) -> Result<()> {
        let unit = self.unit;
        let client = format!(
            "[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=true\n\
             ExecReload=sh -c 'cp {CERTIFICATE} {LOADED}.new && mv {LOADED}.new {LOADED}'\n\
             [Install]\nWantedBy=multi-user.target\n"
        );
        let options = format!(
            "OPTIONS=\"--every {PERIOD} --certificate {CERTIFICATE} --key {KEY} \
             --exec 'systemctl try-reload-or-restart my-client'\"\n"
        );
        files::write(system.share().join("my-client.service"), client)?;
        files::write(system.share().join("options"), options)?;
        let script = format!(
            "cp my-client.service /etc/systemd/system
             cat options >>/etc/default/{unit}
             systemctl enable --now my-client {unit}"
        );
        system.ok(&script).map(drop)
    }

    /// Waits until the unit has stored a new certificate and told its user. Returns the journal of its present run.
    pub(super) fn await_renewal(&self, system: &impl System) -> Result<String> {
        let unit = self.unit;
        let renewed = system.run(&format!(
            "rm -f {LOADED}
             cat {CERTIFICATE} >/run/former.crt
             main=$(systemctl show --value --property MainPID {unit})
             timeout {PATIENCE} sh -ec \"
                 until [ -e {LOADED} ] && ! cmp -s {LOADED} /run/former.crt; do test -d /proc/$main; sleep 1; done\" &&
             cat {LOADED}"
        ))?;
        let journal = || system.ok("journalctl --boot --unit 'cba-*' --unit tee-supplicant");
        let certificate = renewed.succeeded().with_context(|| {
            format!("{unit} has renewed nothing:\n{}\n", journal().unwrap_or_else(|error| error.to_string()))
        })?;
        self.check(system, &certificate)?;
        system.ok(&format!(
            "journalctl --sync
             run=$(systemctl show --value --property InvocationID {unit})
             journalctl --output cat _SYSTEMD_INVOCATION_ID=$run"
        ))
    }

    /// The same, with no warning from the program, and none from systemd on any of our units.
    pub(super) fn await_quiet_renewal(&self, system: &impl System) -> Result<()> {
        let journal = self.await_renewal(system)?;
        ensure!(!journal.contains("warning"), "{journal}");
        let warnings = system.ok("journalctl --boot --quiet --priority warning --unit 'cba-*'")?;
        ensure!(warnings.is_empty(), "{warnings}");
        Ok(())
    }

    /// Requires a certificate that a TLS server would take for the device's.
    pub(super) fn check(&self, system: &impl System, certificate: &str) -> Result<()> {
        files::write(system.share().join("ca.pem"), &self.place_ca)?;
        files::write(system.share().join("place.crt"), certificate)?;
        let openssl =
            |line: &str| Command::new("openssl").current_dir(system.share()).args(line.split(' ')).text();
        openssl("verify -x509_strict -purpose sslclient -CAfile ca.pem place.crt")?;
        let subject = openssl("x509 -in place.crt -noout -subject -nameopt RFC2253")?;
        ensure!(subject == format!("subject=OU={},CN={DEVICE}", self.assurance), "{subject}");
        Ok(())
    }

    /// Stops it, and lets only root and one group read its files.
    pub(super) fn stop_and_share_with_a_group(&self, system: &impl System) -> Result<()> {
        let (unit, both) = (self.unit, format!("{CERTIFICATE} {KEY}"));
        system.ok(&format!("systemctl stop {unit}; chgrp nogroup {both}; chmod 640 {both}")).map(drop)
    }

    pub(super) fn expect_the_group_to_read(&self, system: &impl System) -> Result<()> {
        let found = system.ok(&format!(
            "setpriv --reuid nobody --regid nogroup --clear-groups cat {CERTIFICATE} {KEY} >/dev/null
             stat --format %U:%G:%a {CERTIFICATE}"
        ))?;
        ensure!(found == "root:nogroup:640", "{} has left its certificate as {found}", self.unit);
        Ok(())
    }
}
