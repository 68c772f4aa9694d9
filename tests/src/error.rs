//! Server errors in a form that a failed test can show.

use std::io::Write;

/// The SQLSTATE, message and hint of an error that the server sent. A missing hint is empty.
#[track_caller]
pub fn server_error(error: &postgres::Error) -> (String, String, String) {
    let Some(error) = error.as_db_error() else { panic!("not an error from the server: {error:?}") };
    (error.code().code().into(), error.message().into(), error.hint().unwrap_or_default().into())
}

pub trait Checked<T> {
    /// Like `expect`, but with all that the server said about `sql`.
    fn checked(self, sql: &str) -> T;
}

impl<T> Checked<T> for Result<T, postgres::Error> {
    #[track_caller]
    fn checked(self, sql: &str) -> T {
        let error = match self {
            Ok(value) => return value,
            Err(error) => error,
        };
        let sql: String = sql.chars().take(2000).collect();
        match error.as_db_error() {
            Some(error) => {
                let context = error.where_().map(|text| format!("\nCONTEXT: {text}")).unwrap_or_default();
                panic!("{} {error}{context}\nin: {sql}", error.code().code())
            }
            None => panic!("{error:?}\nin: {sql}"),
        }
    }
}

/// Says that the running test does nothing, where no test runner hides it.
pub fn say_skipped(reason: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    _ = writeln!(std::io::stderr(), "SKIPPED, since {reason}: {test}");
}
