//! The trusted application on OP-TEE, through libteec. optee-teec's own types cannot cancel a call.
#![allow(unsafe_code)]

use std::{
    mem, ptr,
    sync::{
        Arc,
        atomic::{AtomicPtr, Ordering},
    },
    time::{Duration, Instant},
};

use cba_proto::tee::{self, Code};
use optee_teec::{Uuid, raw};

use crate::{Error, backend::Backend, cancel::Cancellation};

/// How long to wait for tee-supplicant to be restarted, or for other sessions to free secure memory.
const OPEN_PATIENCE: Duration = Duration::from_secs(20);
const OPEN_RETRY: Duration = Duration::from_millis(250);

/// On the heap, since a session points to it.
struct Context(*mut raw::TEEC_Context);

pub(crate) struct Optee {
    session: raw::TEEC_Session,
    _context: Context,
    cancellation: Arc<Cancellation>,
}

// SAFETY: a context and a session hold a file descriptor and an id, and belong to no thread.
unsafe impl Send for Optee {}

impl Context {
    fn open() -> Result<Self, Code> {
        // SAFETY: zeros are valid for the C structure, which libteec then fills in.
        unsafe {
            let mut context = Box::new(mem::zeroed());
            check(raw::TEEC_InitializeContext(ptr::null(), &mut *context))?;
            Ok(Self(Box::into_raw(context)))
        }
    }

    fn open_session(&self) -> Result<raw::TEEC_Session, Code> {
        let uuid = Uuid::parse_str(tee::UUID).map_err(|_| Code::BAD_FORMAT)?;
        // SAFETY: the context is open, zeros are valid for the session, and the login takes no data.
        unsafe {
            let (mut session, uuid, login) = (mem::zeroed(), uuid.as_raw_ptr(), raw::TEEC_LOGIN_PUBLIC);
            check(raw::TEEC_OpenSession(
                self.0,
                &mut session,
                uuid,
                login,
                ptr::null(),
                ptr::null_mut(),
                &mut 0,
            ))?;
            Ok(session)
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is from `Box::into_raw`, and its session has been closed.
        unsafe { raw::TEEC_FinalizeContext(&mut *Box::from_raw(self.0)) }
    }
}

impl Optee {
    pub(crate) fn open(cancellation: Arc<Cancellation>) -> Result<Self, Error> {
        let failed = |code, message: &str| Error::tee(code, format!("{message} ({code})"));
        let context = Context::open().map_err(|code| {
            failed(
                code,
                "OP-TEE cannot be reached; check that /dev/tee0 exists and that this user may open it",
            )
        })?;
        let started = Instant::now();
        let opened = loop {
            match context.open_session() {
                Err(Code::COMMUNICATION | Code::OUT_OF_MEMORY)
                    if started.elapsed() < OPEN_PATIENCE && !cancellation.comes_within(OPEN_RETRY) => {}
                opened => break opened,
            }
        };
        let session = opened.map_err(|code| match code {
            Code::ITEM_NOT_FOUND => failed(
                code,
                &format!(
                    "the trusted application is not installed; put {}.ta in /lib/optee_armtz",
                    tee::UUID
                ),
            ),
            Code::SECURITY => failed(
                code,
                "OP-TEE refuses the trusted application; sign it with the board's key. If it has loaded \
                 before, OP-TEE's own files in secure storage are damaged: put back their newest copy",
            ),
            code => Error::unexplained(code),
        })?;
        Ok(Self { session, _context: context, cancellation })
    }
}

impl Drop for Optee {
    fn drop(&mut self) {
        // SAFETY: the session is open, and its context is dropped after this.
        unsafe { raw::TEEC_CloseSession(&mut self.session) }
    }
}

impl Backend for Optee {
    fn invoke(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Code> {
        let mut output = vec![0; output_len];
        let memrefs = inputs
            .iter()
            .map(|input| (raw::TEEC_MEMREF_TEMP_INPUT, input.as_ptr().cast_mut(), input.len()))
            .chain((output_len > 0).then_some((
                raw::TEEC_MEMREF_TEMP_OUTPUT,
                output.as_mut_ptr(),
                output_len,
            )));
        // SAFETY: zeros are an operation without parameters that may be cancelled.
        let mut operation: raw::TEEC_Operation = unsafe { mem::zeroed() };
        for (index, (slot, (kind, buffer, size))) in operation.params.iter_mut().zip(memrefs).enumerate() {
            operation.paramTypes |= kind << (4 * index);
            slot.tmpref = raw::TEEC_TempMemoryReference { buffer: buffer.cast(), size };
        }
        let under_way = &raw mut operation;
        let shared = AtomicPtr::new(under_way);
        // SAFETY: this is the use from another thread that libteec provides for, and it ends with the call.
        let interrupt = move || unsafe { raw::TEEC_RequestCancellation(shared.load(Ordering::Relaxed)) };
        // SAFETY: the session is open, each memref outlives the call, and libteec writes only to the output.
        let call = || unsafe { raw::TEEC_InvokeCommand(&mut self.session, command, under_way, &mut 0) };
        check(self.cancellation.during(Box::new(interrupt), call))?;
        // SAFETY: each slot is a memref, or zeros.
        output.truncate(operation.params.get(inputs.len()).map_or(0, |slot| unsafe { slot.tmpref.size }));
        Ok(output)
    }
}

fn check(result: raw::TEEC_Result) -> Result<(), Code> {
    if result == raw::TEEC_SUCCESS { Ok(()) } else { Err(Code(result)) }
}
