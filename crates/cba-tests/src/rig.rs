//! A platform whose storage, network and clock do what a test says.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use cba_platform::{
    NetError, Platform, Socket, StorageError,
    soft::{Lock, SoftPlatform, SoftSocket},
};
use cba_proto::{PublicKey, Signature, tee::Code, wire::Address};
use zeroize::Zeroizing;

/// How much sooner a silence ends once a test has caused one.
const HASTE: u32 = 100;

/// What happens at one storage or network step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It fails and has no effect.
    Fail,
    /// It takes effect and reports a failure.
    FailAfter,
    /// The power goes before it. Nothing has an effect from then on.
    Crash,
    /// The power goes just after it.
    CrashAfter,
    /// The power goes when a write has removed the old object and not named the new, as in RPMB.
    /// Only writes count as steps.
    CrashWithin,
}

/// What the normal world does to one transfer on a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tamper {
    /// Changes its last byte.
    Change,
    /// Loses it.
    Drop,
    /// Delivers it twice.
    Repeat,
    /// Claims more bytes than there was room for.
    Overstate,
    /// Delivers one byte a second from then on.
    Trickle,
}

/// The direction of a transfer, as the TA sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Sending.
    Out,
    /// Receiving.
    In,
}

#[derive(Default)]
struct Script {
    secret: Option<Result<[u8; 32], Code>>,
    code: &'static [u8],
    delay: Duration,
    fault: Option<(usize, Fault)>,
    tamper: Option<(usize, Flow, Tamper)>,
    fired: bool,
    crashed: bool,
    hasty: bool,
    sleepless: bool,
    skipped_millis: u64,
    suspended_millis: u64,
    date: Option<u64>,
    detour: Option<Address>,
    cut: Option<(Address, usize)>,
    stall: Option<(Address, Duration)>,
    capacity: Option<u64>,
    sent: Vec<u8>,
    received: Vec<u8>,
    playback: Option<Vec<u8>>,
}

/// The controls of a rigged platform.
#[derive(Clone, Default)]
pub struct Rig(Arc<Mutex<Script>>);

impl Rig {
    fn script(&self) -> MutexGuard<'_, Script> {
        self.0.lock().unwrap()
    }

    /// Lets `steps` storage and network steps pass, then strikes once.
    pub fn fault_after(&self, steps: usize, fault: Fault) {
        self.script().fault = Some((steps, fault));
    }

    /// Lets `transfers` pass in one direction, then tampers with the next.
    pub fn tamper_after(&self, transfers: usize, flow: Flow, tamper: Tamper) {
        self.script().tamper = Some((transfers, flow, tamper));
    }

    /// Has the TEE derive this secret, for a TA with this code.
    pub fn attest_with(&self, secret: Result<[u8; 32], Code>, code: &'static [u8]) {
        let mut script = self.script();
        (script.secret, script.code) = (Some(secret), code);
    }

    /// Holds up all that is sent, as a long way does.
    pub fn delay(&self, time: Duration) {
        self.script().delay = time;
    }

    /// Whether the fault or the tampering has happened.
    pub fn has_fired(&self) -> bool {
        self.script().fired
    }

    /// Breaks each connection to `address` once it has sent so many bytes.
    pub fn cut_after(&self, address: &str, bytes: usize) {
        self.script().cut = Some((address.parse().unwrap(), bytes));
    }

    /// Suspends the device before it connects to `address`. Its own clock stands still meanwhile.
    pub fn suspend_before(&self, address: &str, time: Duration) {
        self.script().stall = Some((address.parse().unwrap(), time));
    }

    /// Gives storage room for so many bytes. As in OP-TEE, an object needs its room twice while it is replaced.
    pub fn limit_storage(&self, bytes: u64) {
        self.script().capacity = Some(bytes);
    }

    /// All that sockets have sent so far.
    pub fn sent(&self) -> Vec<u8> {
        self.script().sent.clone()
    }

    /// All that sockets have received so far.
    pub fn received(&self) -> Vec<u8> {
        self.script().received.clone()
    }

    /// Has sockets receive these bytes instead of what their peers send.
    pub fn play_back(&self, bytes: Vec<u8>) {
        self.script().playback = Some(bytes);
    }

    /// Makes sleeping take no time.
    pub fn skip_sleep(&self) {
        self.script().sleepless = true;
    }

    /// Stops the normal world's clock at a Unix time.
    pub fn set_date(&self, date: u64) {
        self.script().date = Some(date);
    }

    /// Sends every connection to this address.
    pub fn detour(&self, address: &str) {
        self.script().detour = Some(address.parse().unwrap());
    }

    /// Moves the TA's own clock on.
    pub fn skip(&self, millis: u64) {
        self.script().skipped_millis += millis;
    }

    /// How much waiting was skipped.
    pub fn skipped_millis(&self) -> u64 {
        self.script().skipped_millis
    }

    pub(crate) fn has_crashed(&self) -> bool {
        self.script().crashed
    }

    pub(crate) fn apply(&self, dir: PathBuf, inner: SoftPlatform) -> Rigged {
        Rigged { inner, dir, rig: self.clone() }
    }

    fn step<T, E>(&self, failure: E, action: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.step_in_halves(failure, None, action)
    }

    fn step_in_halves<T, E>(
        &self,
        failure: E,
        first_half: Option<&dyn Fn()>,
        action: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let mut script = self.script();
        if script.crashed {
            return Err(failure);
        }
        let counts = |fault: Fault| fault != Fault::CrashWithin || first_half.is_some();
        let Some((_, fault)) = script.fault.take_if(|(steps, fault)| counts(*fault) && count_down(steps))
        else {
            drop(script);
            return action();
        };
        (script.fired, script.crashed) = (true, !matches!(fault, Fault::Fail | Fault::FailAfter));
        drop(script);
        match fault {
            Fault::FailAfter | Fault::CrashAfter => drop(action()),
            Fault::CrashWithin => first_half.iter().for_each(|half| half()),
            Fault::Fail | Fault::Crash => {}
        }
        Err(failure)
    }

    fn store<T>(&self, action: impl FnOnce() -> Result<T, StorageError>) -> Result<T, StorageError> {
        self.step(injected(), action)
    }

    fn due_tamper(&self, now: Flow) -> Option<Tamper> {
        let mut script = self.script();
        let (.., tamper) =
            script.tamper.take_if(|(transfers, flow, _)| *flow == now && count_down(transfers))?;
        (script.fired, script.hasty) = (true, true);
        Some(tamper)
    }
}

fn injected() -> StorageError {
    StorageError::Unavailable("injected".into())
}

fn count_down(left: &mut usize) -> bool {
    left.checked_sub(1).map(|fewer| *left = fewer).is_none()
}

/// The software TEE under a [`Rig`]. It claims to be a real one.
#[derive(Clone)]
pub struct Rigged {
    inner: SoftPlatform,
    dir: PathBuf,
    rig: Rig,
}

impl Platform for Rigged {
    type Socket = RiggedSocket;
    type Peer = <SoftPlatform as Platform>::Peer;
    type Lock = Lock;

    fn try_lock(&self) -> Result<Option<Lock>, StorageError> {
        self.inner.try_lock()
    }

    fn is_cancelled(&self) -> bool {
        false
    }

    fn read(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        self.rig.store(|| self.inner.read(name, limit))
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError> {
        let used = || {
            fs::read_dir(&self.dir).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>()
        };
        if self.rig.script().capacity.is_some_and(|room| used() + content.len() as u64 > room) {
            return Err(StorageError::Full);
        }
        self.rig.step_in_halves(injected(), Some(&|| self.inner.delete(name).unwrap()), || {
            self.inner.write(name, content)
        })
    }

    fn delete(&self, name: &str) -> Result<(), StorageError> {
        self.rig.store(|| self.inner.delete(name))
    }

    fn generate_key(&self, name: &str) -> Result<PublicKey, StorageError> {
        self.rig.store(|| self.inner.generate_key(name))
    }

    fn sign(&self, key: &str, digest: &[u8; 32]) -> Result<Signature, StorageError> {
        self.rig.store(|| self.inner.sign(key, digest))
    }

    fn random(bytes: &mut [u8]) {
        SoftPlatform::random(bytes);
    }

    fn millis(&self) -> u64 {
        let script = self.rig.script();
        self.inner.millis() + script.skipped_millis - script.suspended_millis
    }

    fn untrusted_time(&self) -> u64 {
        self.rig.script().date.unwrap_or_else(|| self.inner.untrusted_time())
    }

    fn sleep(&self, millis: u32) {
        let mut script = self.rig.script();
        if script.sleepless || script.hasty {
            script.skipped_millis += u64::from(millis);
        } else {
            drop(script);
            self.inner.sleep(millis);
        }
    }

    fn connect(&self, address: &Address) -> Result<RiggedSocket, NetError> {
        let address = self.rig.script().detour.clone().unwrap_or_else(|| address.clone());
        let stall = self.rig.script().stall.clone().filter(|(stalled, _)| *stalled == address);
        if let Some((_, time)) = stall {
            std::thread::sleep(time);
            self.rig.script().suspended_millis += time.as_millis() as u64;
        }
        let room = self.rig.script().cut.clone().filter(|(cut, _)| *cut == address).map(|(_, bytes)| bytes);
        let inner = self.rig.step(NetError::Refused, || self.inner.connect(&address))?;
        Ok(RiggedSocket { inner, rig: self.rig.clone(), held: Vec::new(), trickles: false, room })
    }

    fn open_csi(&self) -> Result<Self::Peer, Code> {
        self.inner.open_csi()
    }

    fn is_software(&self) -> bool {
        false
    }

    fn derive_secret(&self, _: &[u8]) -> Result<Zeroizing<[u8; 32]>, Code> {
        self.rig.script().secret.unwrap_or(Err(Code::ITEM_NOT_FOUND)).map(Zeroizing::new)
    }

    fn code(&self) -> &'static [u8] {
        self.rig.script().code
    }
}

/// A socket under a [`Rig`].
pub struct RiggedSocket {
    inner: SoftSocket,
    rig: Rig,
    /// Received, and not yet handed over.
    held: Vec<u8>,
    trickles: bool,
    /// How much more it sends before it is cut.
    room: Option<usize>,
}

impl RiggedSocket {
    /// The bytes as they come out of the normal world's hands; `None` for an overstated count.
    fn tampered(&mut self, flow: Flow, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        match self.rig.due_tamper(flow) {
            Some(Tamper::Change) => *bytes.last_mut()? ^= 1,
            Some(Tamper::Drop) => bytes.clear(),
            Some(Tamper::Repeat) => bytes = bytes.repeat(2),
            Some(Tamper::Overstate) => return None,
            Some(Tamper::Trickle) => self.trickles = true,
            None => {}
        }
        Some(bytes)
    }

    fn fetch(&mut self, timeout_millis: u32) -> Result<Vec<u8>, NetError> {
        if let Some(recorded) = self.rig.script().playback.take() {
            return Ok(recorded);
        }
        let wait = if self.rig.script().hasty { timeout_millis / HASTE } else { timeout_millis };
        let mut bytes = vec![0; 64 * 1024];
        let received =
            if self.rig.has_crashed() { Err(NetError::Closed) } else { self.inner.receive(&mut bytes, wait) };
        // No step, or a slow host would have more of them.
        if received == Err(NetError::Timeout) {
            self.rig.skip((timeout_millis - wait).into());
            return Err(NetError::Timeout);
        }
        let len = self.rig.step(NetError::Closed, || received)?;
        bytes.truncate(len);
        self.rig.script().received.extend(&bytes);
        if len == 0 { Err(NetError::Closed) } else { Ok(bytes) }
    }
}

impl Socket for RiggedSocket {
    fn send(&mut self, bytes: &[u8], timeout_millis: u32) -> Result<usize, NetError> {
        if let Some(room) = &mut self.room {
            *room = room.checked_sub(bytes.len()).ok_or(NetError::Closed)?;
        }
        let delay = self.rig.script().delay;
        std::thread::sleep(delay);
        self.rig.script().sent.extend(bytes);
        let Some(sent) = self.tampered(Flow::Out, bytes.into()) else { return Ok(bytes.len() + 1) };
        self.rig.clone().step(NetError::Closed, || {
            let mut rest = &sent[..];
            while !rest.is_empty() {
                rest = &rest[self.inner.send(rest, timeout_millis)?..];
            }
            Ok(bytes.len())
        })
    }

    fn receive(&mut self, bytes: &mut [u8], timeout_millis: u32) -> Result<usize, NetError> {
        while self.held.is_empty() {
            let fetched = self.fetch(timeout_millis)?;
            let Some(held) = self.tampered(Flow::In, fetched) else { return Ok(bytes.len() + 1) };
            self.held = held;
        }
        let len = if self.trickles { 1 } else { bytes.len().min(self.held.len()) };
        self.rig.script().skipped_millis += 1000 * u64::from(self.trickles);
        bytes[..len].copy_from_slice(self.held.drain(..len).as_slice());
        Ok(len)
    }
}
