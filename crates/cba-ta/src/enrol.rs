//! ENROLL: redeems the invite, if there is one, and records the place. ASSESS: says how well that went.

use alloc::string::String;

use cba_platform::Platform;
use cba_proto::{
    attestation::Binding,
    server::{Refusal, Reply, Request, Update, Upload},
};
use cba_tls::Connection;

use crate::{
    attempt::AttemptId,
    attestation, certificate,
    contact::{OUT_OF_TURN, Role, Stop, receive, unwanted},
    csi_session::CsiSession,
    device::{Device, Receipt},
    failure::Failure,
    schedule::Purpose,
    state::Identity,
};

impl<P: Platform> Device<'_, P> {
    pub(crate) fn enrol(&mut self) -> Result<Receipt, Failure> {
        self.redeem_any_invite()?;
        self.expire_queue()?;
        let attempt = match self.identity()?.enrolling {
            Some(attempt) => attempt,
            None => {
                let attempt = *self.identity()?.enrolling.insert(AttemptId::random::<P>());
                self.save()?;
                attempt
            }
        };
        self.with_server(Role::Member, |device, connection| {
            // The queue goes first here, while the server still has the place that it was measured at.
            device.send_queue(connection)?;
            match device.ask(connection, Request::Enrol { attempt: attempt.0 })? {
                Reply::Done => Ok(()),
                Reply::DescribeRadio { with_channels } => device.record_place(connection, with_channels),
                reply => Err(unwanted(reply)),
            }
        })?;
        Ok(Receipt::Enrolled(attempt))
    }

    /// Opens the radio and describes it, and gives the reply to that.
    pub(crate) fn open_radio(
        &mut self,
        connection: &mut Connection<P>,
        purpose: Purpose,
        with_channels: bool,
    ) -> Result<(CsiSession<P>, Reply), Stop> {
        let mut csi = CsiSession::open(self.platform, &self.state, purpose)?;
        connection.send(&Upload::Radio(csi.describe(with_channels)?))?;
        Ok((csi, self.reply(connection)?))
    }

    fn record_place(&mut self, connection: &mut Connection<P>, with_channels: bool) -> Result<(), Stop> {
        let (mut csi, mut reply) = self.open_radio(connection, Purpose::Enrol, with_channels)?;
        loop {
            match reply {
                Reply::Visit(visit) => reply = self.stream_round(connection, &mut csi, Some(visit))?,
                Reply::Done => return Ok(()),
                reply => return Err(unwanted(reply)),
            }
        }
    }

    pub(crate) fn assess(&mut self) -> Result<String, Failure> {
        self.with_server(Role::Member, |device, connection| {
            match device.ask(connection, Request::Assess)? {
                Reply::Assessment(text) => Ok(text),
                reply => Err(unwanted(reply)),
            }
        })
    }

    pub(crate) fn redeem_any_invite(&mut self) -> Result<(), Failure> {
        match self.register() {
            Err(Failure::HandedOver) => self.register(),
            registered => registered,
        }
    }

    /// Trades the invite for a certificate. The server lets the same key do that more than once.
    fn register(&mut self) -> Result<(), Failure> {
        let slot = self.state.free_slot();
        let Some(invitation) = &mut self.state.invitation else { return Ok(()) };
        let (device, token) = (invitation.invite.device, invitation.invite.token.clone());
        // Storage of format 1 may hold another device's invite.
        if let Some(own) = self.state.identity.as_ref().map(|own| own.device).filter(|own| *own != device) {
            self.state.invitation = None;
            self.save()?;
            return Err(Failure::OtherDevice { own, invited: device });
        }
        let key = match invitation.key {
            Some(key) => key,
            None => {
                let key = *invitation.key.insert(self.platform.generate_key(slot.name())?);
                self.save()?;
                key
            }
        };
        let (invite, operator) = (token.digest(), self.state.operator);
        let request =
            Request::Register { token, csr: certificate::request(self.platform, slot.name(), &key)? };
        let hello = self.hello(0, request);
        let granted = self.with_server(Role::Invitee, |device, connection| {
            connection.send(&hello)?;
            let mut answer = receive_with_update(connection)?;
            if let (Update { keys, .. }, Reply::Attest) = answer {
                if keys.is_some_and(|keys| device.adopt_signed(keys, connection.address())) {
                    device.save()?;
                }
                // Evidence names the operator under whom the key was made, so a new one needs a new key.
                if device.state.operator != operator {
                    return Err(Failure::HandedOver.into());
                }
                let binding = Binding { operator, key, channel: connection.channel_binding() };
                connection.send(&Upload::Evidence(attestation::evidence(device.platform, &binding)?))?;
                answer = receive_with_update(connection)?;
            } else if let (_, Reply::Activate(credential)) = &answer {
                connection.send(&Upload::Activated(device.platform.activate(slot.name(), credential)?))?;
                answer = receive_with_update(connection)?;
            }
            match answer {
                (Update { certificate: Some(certificate), config: Some(config), keys, .. }, Reply::Done) => {
                    if config.servers.is_empty() {
                        Err(OUT_OF_TURN)
                    } else {
                        Ok((certificate, config, keys, connection.address().clone()))
                    }
                }
                (_, reply) => Err(unwanted(reply)),
            }
        });
        let (certificate, config, keys, source) = match granted {
            Err(Failure::Refused(refusal))
                if self.state.identity.is_some() && !leaves_invite_open(&refusal) =>
            {
                self.state.invitation = None;
                self.save()?;
                return Err(Failure::Refused(refusal));
            }
            granted => granted?,
        };
        if let Some(keys) = keys {
            self.adopt_signed(keys, &source);
        }
        self.state.note_working(&source);
        let setup = self.state.configure(config);
        self.replace_identity(Identity { device, invite, slot, key, certificate, setup, enrolling: None })
    }

    fn replace_identity(&mut self, identity: Identity) -> Result<(), Failure> {
        let former = self.state.identity.replace(identity);
        (self.state.invitation, self.state.rolling_code) = (None, 0);
        self.save_voiding_queue(&Failure::FormerIdentity)?;
        Ok(former.map_or(Ok(()), |former| self.platform.delete(former.slot.name()))?)
    }
}

/// The next reply, and the update before it, which is empty if there was none.
fn receive_with_update<P: Platform>(connection: &mut Connection<P>) -> Result<(Update, Reply), Stop> {
    match receive(connection)? {
        Reply::Update(update) => Ok((*update, receive(connection)?)),
        reply => Ok((Update::default(), reply)),
    }
}

/// Whether the same invite may work once the device, the server or its terms have changed.
fn leaves_invite_open(refusal: &Refusal) -> bool {
    matches!(
        refusal,
        Refusal::Version(_)
            | Refusal::SoftwareTee
            | Refusal::WrongTpm
            | Refusal::AttestationMissing
            | Refusal::AttestationInvalid
            | Refusal::MeasurementNotAllowed(_)
    )
}
