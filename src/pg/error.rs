//! Errors and warnings, with their SQLSTATE.

use fhir_core::Error;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport, ErrorReportWithLevel};
use pgrx::{PgLogLevel, PgSqlErrorCode};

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

pub fn state_text(code: PgSqlErrorCode) -> String {
    (0..5).map(|position| char::from(b'0' + (code as i32 >> (6 * position) & 0x3F) as u8)).collect()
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
