//! Errors as a PostgreSQL client receives them: a SQLSTATE, a short message, and optional fields.

use std::fmt::{self, Display};
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

use crate::{RetryReason, SqlState};

pub type Result<T> = std::result::Result<T, Error>;

/// Builds an [`Error`] from the name of a [`SqlState`] and `format!` arguments.
#[macro_export]
macro_rules! error {
    ($state:ident, $($message:tt)+) => {
        $crate::Error::new($crate::SqlState::$state, ::std::format!($($message)+))
    };
}

/// Returns early with an [`error!`].
#[macro_export]
macro_rules! bail {
    ($state:ident, $($message:tt)+) => {
        return ::std::result::Result::Err($crate::Error::new($crate::SqlState::$state, ::std::format!($($message)+)))
    };
}

/// An error or a notice. It is boxed so that results stay small on the path where nothing fails.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error(Box<ErrorFields>);

/// The fields of the protocol's `ErrorResponse`, and any reason to retry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorFields {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
    #[serde(default)]
    pub datatype: Option<String>,
    /// The function in which PostgreSQL raises this error. It is set only where drivers recognise an error by it.
    pub routine: Option<String>,
    /// Where in the query text the error lies, in characters from 1.
    pub position: Option<usize>,
    /// Set if this only ends one attempt at a statement. It is not sent to the client.
    pub retry: Option<RetryReason>,
}

macro_rules! builders {
    ($($method:ident => $field:ident),*) => {$(
        #[must_use]
        pub fn $method(mut self, $field: impl Into<String>) -> Error {
            self.0.$field = Some($field.into());
            self
        }
    )*};
}

impl Error {
    #[cold]
    pub fn new(state: SqlState, message: impl Into<String>) -> Error {
        Error(Box::new(ErrorFields {
            state,
            message: message.into(),
            detail: None,
            hint: None,
            context: None,
            schema: None,
            table: None,
            column: None,
            constraint: None,
            datatype: None,
            routine: None,
            position: None,
            retry: None,
        }))
    }

    /// Refuses something that PostgreSQL can do and Minuet cannot.
    pub fn unsupported(feature: impl Display) -> Error {
        error!(FEATURE_NOT_SUPPORTED, "{feature} is not supported")
    }

    /// Reports a broken invariant: a bug in Minuet, not a mistake of the client.
    pub fn internal(message: impl Display) -> Error {
        error!(INTERNAL_ERROR, "{message}")
    }

    pub(crate) fn invalid_text(type_name: impl Display, text: &str) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type {type_name}: \"{text}\"")
    }

    pub(crate) fn division_by_zero() -> Error {
        error!(DIVISION_BY_ZERO, "division by zero")
    }

    builders!(with_detail => detail, with_hint => hint, with_context => context, with_schema => schema);
    builders!(with_table => table, with_column => column, with_constraint => constraint, with_routine => routine);

    #[must_use]
    pub fn with_position(mut self, position: usize) -> Error {
        self.0.position = Some(position);
        self
    }
}

/// A value as a message quotes it, cut short if it is long.
pub fn clipped(text: &str, max_bytes: usize) -> String {
    if text.len() > max_bytes {
        format!("{}...", &text[..text.floor_char_boundary(max_bytes)])
    } else {
        text.to_owned()
    }
}

impl Deref for Error {
    type Target = ErrorFields;

    fn deref(&self) -> &ErrorFields {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut ErrorFields {
        &mut self.0
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
