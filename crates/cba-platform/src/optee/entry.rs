//! The entry points through which OP-TEE calls a [`TrustedApp`].

use alloc::{boxed::Box, string::ToString, vec};
use core::{cell::RefCell, ffi::c_void, panic::PanicInfo};

use cba_proto::tee::{self, Code};
use optee_utee::{
    LoginType, RawParams,
    property::{ClientIdentity, PropertyKey},
    raw, trace_println,
};
use zeroize::Zeroizing;

use crate::{Caller, MAX_INPUT_LEN, Param, Params, TrustedApp};

/// Makes a binary the trusted application of the given type, which the expression builds.
///
/// The binary's build script must write `user_ta_header.rs` with `optee-utee-build`.
#[macro_export]
macro_rules! trusted_app {
    ($app:ty = $new:expr) => {
        static INSTANCE: $crate::optee::Instance<$app> = $crate::optee::Instance::new(|| $new);

        // The header is generated code.
        #[allow(unsafe_code, unreachable_pub, clippy::all)]
        mod header {
            use $crate::optee::optee_utee;
            include!(concat!(env!("OUT_DIR"), "/user_ta_header.rs"));
        }

        #[allow(unsafe_code)]
        mod entry_points {
            use core::ffi::c_void;

            use $crate::optee::optee_utee::{RawParams, raw::TEE_SUCCESS};

            /// libutee's own sets up the TEE_BigInt functions, which brings 40 KiB that no TA here calls.
            /// Were one called, the linker would find this name twice and fail.
            #[unsafe(no_mangle)]
            extern "C" fn _TEE_MathAPI_Init() {}

            #[unsafe(no_mangle)]
            extern "C" fn TA_CreateEntryPoint() -> u32 {
                TEE_SUCCESS
            }

            #[unsafe(no_mangle)]
            extern "C" fn TA_DestroyEntryPoint() {}

            #[unsafe(no_mangle)]
            extern "C" fn TA_OpenSessionEntryPoint(
                types: u32,
                _: *mut RawParams,
                session: &mut *mut c_void,
            ) -> u32 {
                super::INSTANCE.open(types, session)
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn TA_CloseSessionEntryPoint(session: *mut c_void) {
                // SAFETY: OP-TEE passes what the opening of this session returned, once.
                unsafe { super::INSTANCE.close(session) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn TA_InvokeCommandEntryPoint(
                session: *mut c_void,
                command: u32,
                types: u32,
                slots: &mut RawParams,
            ) -> u32 {
                // SAFETY: OP-TEE passes an open session, and has mapped the memrefs that `types` declares.
                unsafe { super::INSTANCE.invoke(session, command, types, slots) }
            }
        }
    };
}

/// The one instance of a trusted application, built at its first session.
pub struct Instance<A> {
    new: fn() -> A,
    app: RefCell<Option<A>>,
}

// SAFETY: OP-TEE runs one call of a user TA at a time, and a TA has no threads of its own.
unsafe impl<A> Sync for Instance<A> {}

impl<A: TrustedApp> Instance<A> {
    /// An instance that `new` will build.
    pub const fn new(new: fn() -> A) -> Self {
        Self { new, app: RefCell::new(None) }
    }

    fn with<T>(&self, call: impl FnOnce(&mut A) -> T) -> T {
        call(self.app.borrow_mut().get_or_insert_with(self.new))
    }

    /// Opens a session, which takes no parameters, and leaves its state in `session`.
    pub fn open(&self, types: u32, session: &mut *mut c_void) -> u32 {
        let opened = if types == 0 { self.with(|app| app.open(caller())) } else { Err(Code::BAD_PARAMETERS) };
        result_code(opened.map(|state| *session = Box::into_raw(Box::new(state)).cast()))
    }

    /// Ends a session.
    ///
    /// # Safety
    /// `session` is from [`Self::open`], and is not used again.
    pub unsafe fn close(&self, session: *mut c_void) {
        // SAFETY: the caller's promise.
        let state = unsafe { Box::from_raw(session.cast()) };
        self.with(|app| app.close(*state));
    }

    /// Runs a command on private copies of its parameters.
    ///
    /// # Safety
    /// `session` is from [`Self::open`] and still open. `slots` are as `types` declares, and each
    /// memref is null or mapped in full.
    pub unsafe fn invoke(
        &self,
        session: *mut c_void,
        command: u32,
        types: u32,
        slots: &mut RawParams,
    ) -> u32 {
        let mut params = Params::default();
        for (index, param) in params.iter_mut().enumerate() {
            // SAFETY: the caller's promise.
            match unsafe { copy_in(types >> (4 * index) & 0xf, &slots[index]) } {
                Ok(copy) => *param = copy,
                Err(code) => return code.0,
            }
        }
        let given = params.each_ref().map(room);
        // SAFETY: the caller's promise.
        let result = self.with(|app| app.invoke(unsafe { &mut *session.cast() }, command, &mut params));
        for ((param, slot), given) in params.iter().zip(slots).zip(given) {
            // Safe code could have swapped a parameter for another, which must not be written to this slot.
            if room(param) == given {
                // SAFETY: the parameter has the type and the capacity of its slot.
                unsafe { copy_out(param, slot, result) };
            }
        }
        result_code(result)
    }
}

fn caller() -> Caller {
    match ClientIdentity.get() {
        Ok(client)
            if client.login_type() == LoginType::TrustedApp && client.uuid().to_string() == tee::UUID =>
        {
            Caller::CbaTa
        }
        _ => Caller::Other,
    }
}

/// What may be written back for a parameter.
#[derive(PartialEq)]
enum Room {
    Nothing,
    Value,
    Bytes(usize),
}

fn room(param: &Param) -> Room {
    match param {
        Param::ValueOut(_) => Room::Value,
        Param::Output(output) => Room::Bytes(output.capacity()),
        _ => Room::Nothing,
    }
}

/// # Safety
/// `slot` is of type `kind`, and a memref in it is null or mapped in full.
unsafe fn copy_in(kind: u32, slot: &raw::TEE_Param) -> Result<Param, Code> {
    // SAFETY: each arm reads the member that `kind` names, and no more bytes than it declares.
    unsafe {
        match kind {
            raw::TEE_PARAM_TYPE_NONE => Ok(Param::None),
            raw::TEE_PARAM_TYPE_VALUE_INPUT => Ok(Param::ValueIn(slot.value.a)),
            raw::TEE_PARAM_TYPE_VALUE_OUTPUT => Ok(Param::ValueOut(0)),
            // A null buffer is how a caller asks for the size.
            raw::TEE_PARAM_TYPE_MEMREF_OUTPUT if slot.memref.buffer.is_null() => Ok(Param::output(0)),
            raw::TEE_PARAM_TYPE_MEMREF_OUTPUT => Ok(Param::output(slot.memref.size)),
            raw::TEE_PARAM_TYPE_MEMREF_INPUT => match slot.memref {
                raw::Memref { size: 0, .. } => Ok(Param::input(&[])),
                raw::Memref { buffer, size: size @ ..=MAX_INPUT_LEN } if !buffer.is_null() => {
                    let mut copy = Zeroizing::new(vec![0u8; size]);
                    // The compiler cannot see through this call, so it never reads shared memory in place of the copy.
                    raw::TEE_MemMove(copy.as_mut_ptr().cast(), buffer, size);
                    Ok(Param::Input(copy))
                }
                _ => Err(Code::BAD_PARAMETERS),
            },
            _ => Err(Code::BAD_PARAMETERS),
        }
    }
}

/// After a failure, only the size that goes with SHORT_BUFFER is written.
///
/// # Safety
/// `slot` has the type of `param`, and a memref in it is mapped for the parameter's capacity.
unsafe fn copy_out(param: &Param, slot: &mut raw::TEE_Param, result: Result<(), Code>) {
    match (param, result) {
        (Param::ValueOut(a), Ok(())) => slot.value = raw::Value { a: *a, b: 0 },
        (Param::Output(_), Ok(())) => {
            let bytes = param.written();
            if !bytes.is_empty() {
                // SAFETY: an output never holds more than its capacity.
                unsafe { raw::TEE_MemMove(slot.memref.buffer, bytes.as_ptr().cast(), bytes.len()) };
            }
            slot.memref.size = bytes.len();
        }
        (Param::Output(output), Err(Code::SHORT_BUFFER)) => {
            slot.memref.size = output.needed().unwrap_or(output.capacity());
        }
        _ => {}
    }
}

fn result_code(result: Result<(), Code>) -> u32 {
    result.map_or_else(|code| code.0, |()| raw::TEE_SUCCESS)
}

/// optee-utee's own handler logs neither the message nor the line.
#[panic_handler]
fn log_and_abort(info: &PanicInfo<'_>) -> ! {
    trace_println!("{}", info);
    loop {
        // SAFETY: it takes no pointer, and ends the TA.
        unsafe { raw::TEE_Panic(Code::GENERIC.0) }
    }
}
