//! What is said to Postgres, and what comes back.

#[derive(Clone, Debug)]
pub struct Command {
    pub sql: String,
    /// They travel as text, apart from the SQL. `None` is null.
    pub params: Vec<Option<String>>,
    pub typing: Typing,
    /// Whether it gives one row of one text column, which is wanted.
    pub gives_text: bool,
}

/// The type that parameters are declared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Typing {
    /// Postgres works it out, as for a quoted literal, so that `id = $1` suits any column and its index.
    Inferred,
    Text,
}

#[derive(Debug, Default)]
pub struct Done {
    /// Given or changed.
    pub rows: u64,
    pub text: Option<String>,
}

/// The texts are for the log and the admin, not for visitors.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PostgresFault {
    #[error("there is no such Hyperdrive binding")]
    Unbound,
    #[error("no answer in time")]
    Timeout,
    /// The connection could not be made, or was lost.
    #[error("{0}")]
    Broken(String),
    #[error("{} (SQLSTATE {})", .0.message, .0.code)]
    Server(ServerError),
}

#[derive(Clone, Debug, Default)]
pub struct ServerError {
    /// The SQLSTATE, whose first two characters are its class.
    pub code: String,
    pub message: String,
    /// What Postgres was doing.
    pub context: String,
}
