//! Reaching a server: failing over, learning new keys, and taking updates.

use alloc::{string::String, vec::Vec};

use cba_platform::{NetError, Platform};
use cba_proto::{
    invite::{KeySet, Signed},
    server::{Hello, Refusal, Reply, Request, Update},
    settings::Visit,
    tee::Code,
    wire::{Address, MAX_CONTROL_LEN},
};
use cba_tls::{Connection, Identity, TlsError, Trust, certificate};

use crate::{
    csi_session::CsiSession,
    device::Device,
    failure::{Failure, Outage, Outages, Report},
    turn::{pause, unless_cancelled},
};

const REPLY_TIMEOUT_MILLIS: u32 = 20_000;
/// Enough for new keys, then a new certificate, then the work, and one to spare.
const CONNECTIONS_PER_SERVER: usize = 4;
/// How long one command waits, in all, for servers that are busy.
const BUSY_PATIENCE_SECONDS: u32 = 20;

/// Why work with one server stopped.
#[repr(u64)]
pub(crate) enum Stop {
    /// Another server may do.
    Outage(Outage),
    /// The same server will do, on a new connection.
    Reconnect,
    /// No server will do.
    Failed(Failure),
}

pub(crate) const OUT_OF_TURN: Stop = Stop::Outage(Outage::OutOfTurn);

impl From<TlsError> for Stop {
    fn from(error: TlsError) -> Self {
        match error {
            TlsError::OwnKey(cause) => Self::Failed(unusable_key(cause)),
            TlsError::Net(NetError::Cancelled) => Self::Failed(Failure::Cancelled),
            error => Self::Outage(Outage::Link(error)),
        }
    }
}

fn unusable_key(message: String) -> Failure {
    Failure::Reported(Report { code: Code::CORRUPT_OBJECT, message })
}

impl<F: Into<Failure>> From<F> for Stop {
    fn from(failure: F) -> Self {
        Self::Failed(failure.into())
    }
}

/// Who the device is to the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The holder of an invite, with no certificate.
    Invitee,
    /// The holder of its identity.
    Member,
}

impl<P: Platform> Device<'_, P> {
    /// Does `work` with the first server that lets it end. `work` must be safe to repeat.
    pub(crate) fn with_server<T>(
        &mut self,
        role: Role,
        work: impl FnMut(&mut Self, &mut Connection<P>) -> Result<T, Stop>,
    ) -> Result<T, Failure> {
        self.with_connection(role, work).map(|(value, _)| value)
    }

    /// The same, and gives the connection too.
    pub(crate) fn with_connection<T>(
        &mut self,
        role: Role,
        mut work: impl FnMut(&mut Self, &mut Connection<P>) -> Result<T, Stop>,
    ) -> Result<(T, Connection<P>), Failure> {
        let (mut untried, mut outages) = (self.addresses(role)?, Outages::default());
        let mut patience = BUSY_PATIENCE_SECONDS;
        loop {
            for address in untried {
                match self.with_address(role, &address, &mut work)? {
                    Ok(done) => return Ok(done),
                    Err(outage) => outages.0.push((address, outage)),
                }
            }
            let soonest = outages.0.iter().filter_map(|(_, outage)| outage.retry_seconds()).min();
            let Some(seconds) = soonest.filter(|&seconds| seconds <= patience) else {
                return Err(Failure::Unreachable(outages));
            };
            patience -= seconds;
            pause(self.platform, 1000 * seconds)?;
            let busy = outages.0.extract_if(.., |(_, outage)| outage.retry_seconds().is_some());
            untried = busy.map(|(address, _)| address).collect();
        }
    }

    /// The addresses to try, in order.
    pub(crate) fn addresses(&mut self, role: Role) -> Result<Vec<Address>, Failure> {
        let listed = match (role, &self.state.invitation) {
            (Role::Invitee, Some(invitation)) => invitation.invite.servers.clone(),
            _ => self.identity()?.setup.servers.clone(),
        };
        Ok(self.state.with_fallbacks(&listed))
    }

    /// Does `work` with one server, and gives the connection too.
    pub(crate) fn with_address<T>(
        &mut self,
        role: Role,
        address: &Address,
        mut work: impl FnMut(&mut Self, &mut Connection<P>) -> Result<T, Stop>,
    ) -> Result<Result<(T, Connection<P>), Outage>, Failure> {
        for _ in 0..CONNECTIONS_PER_SERVER {
            unless_cancelled(self.platform)?;
            let connected = self.connect(role, address);
            match connected.and_then(|mut connection| Ok((work(self, &mut connection)?, connection))) {
                Ok(done) => return Ok(Ok(done)),
                Err(Stop::Failed(failure)) => return Err(failure),
                Err(Stop::Outage(outage)) => return Ok(Err(outage)),
                Err(Stop::Reconnect) => {}
            }
        }
        Ok(Err(Outage::OutOfTurn))
    }

    fn connect(&mut self, role: Role, address: &Address) -> Result<Connection<P>, Stop> {
        let identity = self.state.identity.as_ref().filter(|_| role == Role::Member);
        let identity = identity.map(|own| Identity { certificate: &own.certificate, key: own.slot.name() });
        match Connection::open(self.platform, address, Trust::Pinned(self.state.keys.tls.to_vec()), identity)
        {
            Err(TlsError::WrongKey) if self.fetch_keys(address) => {
                self.save()?;
                Err(Stop::Reconnect)
            }
            opened => Ok(opened?),
        }
    }

    /// Asks for the key set, in case the device slept through a rotation. Says whether it was new.
    fn fetch_keys(&mut self, address: &Address) -> bool {
        let Some(Reply::Update(update)) = self.ask_stranger(address, Request::Keys) else { return false };
        update.keys.is_some_and(|keys| self.adopt_signed(keys, address))
    }

    /// The first reply of a peer that is not known by its key. Only what the operator has signed counts.
    fn ask_stranger(&self, address: &Address, request: Request) -> Option<Reply> {
        let mut connection = Connection::open(self.platform, address, Trust::Anyone, None).ok()?;
        connection.send(&Hello::new(0, 0, request)).ok()?;
        connection.receive(MAX_CONTROL_LEN, REPLY_TIMEOUT_MILLIS).ok()
    }

    /// Takes newer keys of the operator, or those of one whom it has handed over to. Says whether it did.
    pub(crate) fn adopt_signed(&mut self, keys: Signed<KeySet>, source: &Address) -> bool {
        let Ok((signer, keys)) = keys.open() else { return false };
        if signer == self.state.operator {
            return self.state.adopt(keys);
        }
        // On a connection of its own, since an update comes in the middle of an exchange.
        let Some(Reply::HandOvers(chain)) = self.ask_stranger(source, Request::HandOvers) else {
            return false;
        };
        self.state.hand_over(chain, signer, keys)
    }

    pub(crate) fn hello(&self, config_revision: u64, request: Request) -> Hello {
        let (is_software, rolling_code) = (self.platform.is_software(), self.state.rolling_code);
        let has_sealed = crate::sealing::has_sealed(self.platform);
        Hello {
            is_software,
            has_sealed,
            rolling_code,
            ..Hello::new(self.state.keys.serial, config_revision, request)
        }
    }

    /// Opens an exchange as a member, and gives the first reply.
    pub(crate) fn ask(&mut self, connection: &mut Connection<P>, request: Request) -> Result<Reply, Stop> {
        let config_revision = self.identity()?.setup.revision;
        connection.send(&self.hello(config_revision, request))?;
        Ok(match self.reply(connection)? {
            // These advise a new invite, and the device has one.
            Reply::Refused(Refusal::UnknownDevice | Refusal::Revoked) if self.state.invitation.is_some() => {
                Reply::Refused(Refusal::NotEnrolled)
            }
            reply => reply,
        })
    }

    /// Records a round straight into the connection, and gives the reply to it.
    pub(crate) fn stream_round(
        &mut self,
        connection: &mut Connection<P>,
        csi: &mut CsiSession<P>,
        chosen: Option<Visit>,
    ) -> Result<Reply, Stop> {
        let mut sent = Ok(());
        csi.round(chosen, |framed| {
            if sent.is_ok() {
                sent = connection.send_framed(framed);
            }
        })?;
        sent?;
        match self.reply(connection)? {
            Reply::Refused(refusal) => Err(csi.explain(refusal).into()),
            Reply::Record | Reply::Visit(_) if csi.is_finished() => Err(OUT_OF_TURN),
            reply => Ok(reply),
        }
    }

    /// The next reply, once any update before it is stored.
    pub(crate) fn reply(&mut self, connection: &mut Connection<P>) -> Result<Reply, Stop> {
        match receive(connection)? {
            Reply::Update(update) => self.apply(*update, connection.address())?,
            reply => return Ok(reply),
        }
        receive(connection)
    }

    fn apply(
        &mut self,
        Update { certificate, keys, config, rolling_code }: Update,
        source: &Address,
    ) -> Result<(), Failure> {
        self.state.rolling_code = rolling_code.unwrap_or(self.state.rolling_code);
        if certificate.is_none() && keys.is_none() && config.is_none() {
            // The server takes the last code again, so a full disk need not cost a proof.
            let _ = self.save();
            return Ok(());
        }
        if let Some(keys) = keys {
            self.adopt_signed(keys, source);
        }
        self.state.note_working(source);
        let sensor = self.state.sensor();
        let identity = self.identity()?;
        // With any other the device could never connect again.
        if let Some(certificate) = certificate.filter(|new| certificate::key_in(new) == Some(identity.key)) {
            identity.certificate = certificate;
        }
        if let Some(config) = config.filter(|config| !config.servers.is_empty()) {
            self.identity()?.setup = self.state.configure(config);
        }
        // The server would sign the old sensor's measurements with the assurance of the new one.
        let saved = if self.state.sensor() == sensor {
            self.save()
        } else {
            self.save_voiding_queue(&Failure::FormerSensor)
        };
        Ok(saved?)
    }
}

pub(crate) fn receive<P: Platform>(connection: &mut Connection<P>) -> Result<Reply, Stop> {
    match connection.receive(MAX_CONTROL_LEN, REPLY_TIMEOUT_MILLIS)? {
        Reply::Busy { retry_seconds } => Err(Stop::Outage(Outage::Busy(retry_seconds.max(1)))),
        Reply::Fault => Err(Stop::Outage(Outage::Faulty)),
        Reply::Reconnect => Err(Stop::Reconnect),
        reply => Ok(reply),
    }
}

/// The server's choice of the next round, if it has made one. Any other reply is given back.
pub(crate) fn wanted_round(reply: Reply) -> Result<Option<Visit>, Reply> {
    match reply {
        Reply::Record => Ok(None),
        Reply::Visit(visit) => Ok(Some(visit)),
        reply => Err(reply),
    }
}

/// The stop for a reply that is not the one that was hoped for.
pub(crate) fn unwanted(reply: Reply) -> Stop {
    match reply {
        Reply::Refused(refusal) => Failure::Refused(refusal).into(),
        _ => OUT_OF_TURN,
    }
}
