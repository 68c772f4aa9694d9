//! Errors and warnings, with their SQLSTATE.
//!
//! The server raises an error by a long jump, which must not cross Rust code that has something to drop. So an
//! error travels through Rust as a panic. pgrx does that for every function that it binds, but keeps only the
//! standard SQLSTATEs, the message, the detail and the hint. A call that can run a user's code goes through
//! [`call_server`] instead, and its error leaves by [`called_by_server`] as it came.

use std::any::Any;
use std::ffi::{CStr, c_char};
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fhir_core::Error;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport, ErrorReportWithLevel};
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_sys};

unsafe extern "C-unwind" {
    fn ReThrowError(error: *mut pg_sys::ErrorData) -> !;
}

/// The whole of an error that the server raised, in a memory context of its own.
struct ServerError {
    data: *mut pg_sys::ErrorData,
    memory: pg_sys::MemoryContext,
}

// SAFETY: a panic's payload must be `Send`, and this one never leaves the backend's only thread.
unsafe impl Send for ServerError {}

impl Drop for ServerError {
    fn drop(&mut self) {
        // SAFETY: the context holds nothing but this error.
        unsafe { pg_sys::MemoryContextDelete(self.memory) }
    }
}

/// # Safety
/// `call` must do nothing but call one function of the server that pgrx has not wrapped.
pub(super) unsafe fn call_server<T: Copy>(call: impl FnOnce() -> T) -> T {
    // SAFETY: these are the steps of `PG_TRY` and `PG_CATCH`. The jump crosses only `call`, which holds nothing.
    unsafe {
        let (context, handler, callbacks) =
            (pg_sys::CurrentMemoryContext, pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let mut result = None;
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, callbacks);
        if jumped == 0 {
            return result.expect("the call has returned");
        }
        let name = c"fhir_ext error".as_ptr();
        let memory =
            pg_sys::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, 0, 1 << 10, 8 << 10);
        pg_sys::CurrentMemoryContext = memory;
        let data = pg_sys::CopyErrorData();
        pg_sys::CurrentMemoryContext = context;
        pg_sys::FlushErrorState();
        resume_unwind(Box::new(ServerError { data, memory }))
    }
}

/// Runs the body of a function that the server calls, and raises any panic in it as an error.
///
/// # Safety
/// The caller must hold nothing that needs dropping.
pub unsafe fn called_by_server<T>(body: impl FnOnce() -> T) -> T {
    let run = || {
        catch_unwind(AssertUnwindSafe(body)).map_err(|payload| match payload.downcast::<ServerError>() {
            Ok(error) => ManuallyDrop::new(*error),
            Err(other) => resume_unwind(other),
        })
    };
    // SAFETY: nothing is left to drop at either jump. The error refers to its memory until the server has
    // handled it, which is when the server empties `ErrorContext`.
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(run) {
            Ok(result) => result,
            Err(error) => {
                pg_sys::MemoryContextSetParent(error.memory, pg_sys::ErrorContext);
                ReThrowError(error.data)
            }
        }
    }
}

/// An error that was caught.
pub struct Failure {
    pub state: String,
    pub message: String,
    pub hint: Option<String>,
}

impl Failure {
    /// Whether the work itself is at fault, as opposed to an unreachable node or a concurrent transaction.
    pub fn is_own(&self) -> bool {
        ["0A", "2", "38", "39", "42", "54", "P0"].iter().any(|class| self.state.starts_with(class))
    }

    pub(super) fn is_cancellation(&self) -> bool {
        self.state == "57014"
    }

    /// `None` for a panic that is a bug, and not an error in transit.
    pub(super) fn of_panic(payload: &(dyn Any + Send)) -> Option<Self> {
        if let Some(error) = payload.downcast_ref::<ServerError>() {
            // SAFETY: the data is alive with the error, and each of its texts is null or terminated.
            return Some(unsafe {
                let text = |text: *mut c_char| {
                    (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
                };
                let data = &*error.data;
                let (state, message) = (state_text(data.sqlerrcode), text(data.message).unwrap_or_default());
                Self { state, message, hint: text(data.hint) }
            });
        }
        let report = match payload.downcast_ref() {
            Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => report,
            _ => payload.downcast_ref::<ErrorReportWithLevel>()?,
        };
        Some(Self {
            state: state_text(report.sql_error_code() as i32),
            message: report.message().to_owned(),
            hint: report.hint().map(str::to_owned),
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { state: error.state.0.to_owned(), message: error.message, hint: error.hint }
    }
}

/// pgrx carries every error as a panic, and under `RUST_BACKTRACE` would put a backtrace in its DETAIL.
/// Only a real panic should have one.
pub fn keep_backtraces_for_panics() {
    let pgrx_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !(panic.payload().is::<CaughtError>() || panic.payload().is::<ErrorReportWithLevel>()) {
            pgrx_hook(panic);
        }
    }));
}

/// The server packs the five characters into six bits each.
fn packed_state(state: &str) -> i32 {
    state.bytes().rev().fold(0, |packed, character| packed << 6 | i32::from(character - b'0'))
}

fn state_text(packed: i32) -> String {
    (0..5).map(|position| char::from(b'0' + (packed >> (6 * position) & 0x3F) as u8)).collect()
}

pub fn raise(error: Error) -> ! {
    let report =
        ErrorReport::new(PgSqlErrorCode::from(packed_state(error.state.0)), error.message, "fhir_ext");
    match error.hint {
        Some(hint) => report.set_hint(hint).report(PgLogLevel::ERROR),
        None => report.report(PgLogLevel::ERROR),
    }
    unreachable!("an error does not return")
}

pub fn warn(message: &str) {
    ErrorReport::new(PgSqlErrorCode::ERRCODE_WARNING, message.to_owned(), "fhir_ext")
        .report(PgLogLevel::WARNING);
}

/// Writes to the server's log, and not to the client.
pub fn log(message: &str) {
    ErrorReport::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message.to_owned(), "fhir_ext")
        .report(PgLogLevel::LOG_SERVER_ONLY);
}
