//! The one error type. Every error carries the SQLSTATE that the server reports.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A five-character PostgreSQL error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SqlState(pub &'static str);

impl SqlState {
    pub const UNSUPPORTED: Self = Self("0A000");
    pub const SEVERAL_VALUES: Self = Self("21000");
    pub const INVALID_ENCODING: Self = Self("22021");
    pub const INVALID_VALUE: Self = Self("22023");
    pub const INVALID_JSON: Self = Self("22P02");
    pub const PRECONDITION_FAILED: Self = Self("23000");
    pub const BROKEN_REFERENCE: Self = Self("23503");
    pub const CONFLICT: Self = Self("23505");
    pub const UNKNOWN_STORE: Self = Self("3F000");
    pub const SERIALIZATION_FAILURE: Self = Self("40001");
    pub const MISSING_RIGHT: Self = Self("42501");
    pub const OUT_OF_MEMORY: Self = Self("53200");
    pub const LIMIT: Self = Self("54000");
    pub const NOT_READY: Self = Self("55000");
    pub const IO: Self = Self("58030");
    pub const UNKNOWN_FILE: Self = Self("58P01");
    pub const DAMAGED: Self = Self("XX001");
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub state: SqlState,
    pub message: String,
    pub hint: Option<String>,
}

impl Error {
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self { state, message: message.into(), hint: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(SqlState::INVALID_VALUE, message)
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(SqlState::UNSUPPORTED, message)
    }

    pub fn limit(message: impl Into<String>) -> Self {
        Self::new(SqlState::LIMIT, message)
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Prefixes the message with where the error is: a file and line, an element or a parameter.
    pub fn at(mut self, location: impl fmt::Display) -> Self {
        self.message = format!("{location}: {}", self.message);
        self
    }

    /// Adds the known name nearest to a misspelt one as the hint, if any is near.
    pub fn suggesting<'a>(self, wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let wrong: String = wrong.chars().take(QUOTED_CHARS).flat_map(char::to_lowercase).collect();
        let nearest = known
            .into_iter()
            .map(|name| (strsim::jaro_winkler(&wrong, &name.to_lowercase()), name))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        match nearest {
            Some((likeness, name)) if likeness > 0.7 => self.with_hint(format!("Did you mean \"{name}\"?")),
            _ => self,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

const QUOTED_CHARS: usize = 80;

/// Users' text for a message: in quotes, cut short, with control characters escaped.
pub fn quoted(text: &str) -> String {
    let mut shown = String::from('"');
    for (position, character) in text.chars().enumerate() {
        if position == QUOTED_CHARS {
            shown.push('…');
            break;
        }
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown.push('"');
    shown
}
