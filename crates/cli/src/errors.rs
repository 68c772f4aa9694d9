//! Prints the error that ends a command, with its SQLSTATE and hint if it has them.

pub fn print(error: &anyhow::Error) {
    let from_server =
        error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::as_db_error);
    let (message, state, hint) = match (error.downcast_ref::<fhir_core::Error>(), from_server) {
        (Some(own), _) => (own.message.as_str(), own.state.0, own.hint.as_deref()),
        (_, Some(server)) if error.chain().count() <= 2 => {
            (server.message(), server.code().code(), server.hint())
        }
        _ => return eprintln!("error: {error:#}"),
    };
    eprintln!("error: {message} (SQLSTATE {state})");
    if let Some(hint) = hint {
        eprintln!("hint: {hint}");
    }
}
