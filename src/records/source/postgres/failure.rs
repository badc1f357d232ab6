//! What an error from Postgres means.

use crate::ports::postgres::{PostgresFault, ServerError};

/// A statement or connection that failed.
#[derive(Clone, Debug)]
pub struct Failure {
    pub fault: PostgresFault,
    /// The collection's field whose SQL failed, and that statement's place among those sent with it.
    pub step: Option<(&'static str, usize)>,
    /// Whether a commit was sent, and not answered.
    pub may_have_committed: bool,
}

/// The kind of a failure. The texts are safe to show: none has SQL, a host or a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("the Hyperdrive binding is missing")]
    Unbound,
    #[error("Postgres did not answer in time")]
    Slow,
    #[error("the connection to Postgres failed")]
    Unreachable,
    #[error("Postgres refused the user name or password")]
    Login,
    #[error("Postgres has no database of that name")]
    NoDatabase,
    #[error("Postgres denies the role a right that the SQL needs")]
    Forbidden,
    #[error("Postgres does not accept the SQL")]
    BadSql,
    /// The data is at fault: a constraint, a cast, a trigger or a policy.
    #[error("the SQL failed on a row's data")]
    Data,
    #[error("Postgres could not run the statement")]
    Unable,
}

impl Cause {
    /// What the owner can do about it.
    pub fn mend(self) -> &'static str {
        match self {
            Self::Unbound => {
                "npx wrangler hyperdrive create weir --caching-disabled --connection-string=..., and add its id under [[hyperdrive]] in wrangler.toml"
            }
            Self::Login | Self::NoDatabase => {
                "npx wrangler hyperdrive update ID --connection-string=... (localConnectionString under wrangler dev)"
            }
            Self::Slow | Self::Unreachable | Self::Unable => {
                "check that Postgres is up and takes Hyperdrive's connections, and that Hyperdrive's daily statements are not spent"
            }
            Self::Forbidden => {
                "GRANT the role that right; the log says which, and so does weir doctor with the admin token"
            }
            Self::BadSql | Self::Data => {
                "correct it under [vars] in wrangler.toml; weir doctor, with the admin token, shows Postgres's message"
            }
        }
    }
}

impl From<PostgresFault> for Failure {
    fn from(fault: PostgresFault) -> Self {
        Self { fault, step: None, may_have_committed: false }
    }
}

impl Failure {
    pub fn server_error(&self) -> Option<&ServerError> {
        if let PostgresFault::Server(error) = &self.fault { Some(error) } else { None }
    }

    fn has_code(&self, codes: &[&str]) -> bool {
        self.server_error().is_some_and(|error| codes.iter().any(|code| error.code.starts_with(code)))
    }

    pub fn cause(&self) -> Cause {
        let (code, message) = match &self.fault {
            PostgresFault::Unbound => return Cause::Unbound,
            PostgresFault::Timeout => return Cause::Slow,
            PostgresFault::Broken(message) => ("08", message),
            PostgresFault::Server(error) => (&*error.code, &error.message),
        };
        match code.get(..2).unwrap_or_default() {
            "28" => Cause::Login,
            // As a pool says it.
            "08" if message.contains("authentication") || message.contains("password") => Cause::Login,
            "08" => Cause::Unreachable,
            "57" if code.starts_with("57P") => Cause::Unreachable,
            "57" => Cause::Slow,
            // Hyperdrive's own: an internal error, no free connection in its pool, or a refusal by Postgres.
            "58" if code == "58000" => Cause::Unreachable,
            "3D" => Cause::NoDatabase,
            "42" if code == "42501" && message.contains("row-level security policy") => Cause::Data,
            "42" if code == "42501" => Cause::Forbidden,
            "42" | "0A" | "3F" => Cause::BadSql,
            "25" | "26" | "40" | "53" | "55" | "58" | "XX" => Cause::Unable,
            _ => Cause::Data,
        }
    }

    /// Whether the parameters' other typing may do better.
    pub(super) fn is_about_types(&self) -> bool {
        self.has_code(&["42883", "42804", "42P08", "42P18", "42725", "42846"])
    }

    /// A conflict between transactions that Weir has found and Postgres does not report.
    pub fn conflict() -> Self {
        PostgresFault::Server(ServerError { code: "40001".to_owned(), ..ServerError::default() }).into()
    }

    /// Whether another transaction got in first.
    pub fn is_conflict(&self) -> bool {
        self.has_code(&["40001", "40P01"])
    }

    /// Whether the id itself does not fit its column, so that no row can have it. Bad data in a row is an outage.
    pub fn is_about(&self, id: &str) -> bool {
        let names_id = |error: &ServerError| {
            error.context.contains("portal parameter $1") || error.message.contains(&format!("\"{id}\""))
        };
        self.has_code(&["22", "23514"]) && self.server_error().is_some_and(names_id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(code: &str, message: &str, context: &str) -> Failure {
        let [code, message, context] = [code, message, context].map(str::to_owned);
        PostgresFault::Server(ServerError { code, message, context }).into()
    }

    #[test]
    fn an_error_is_the_rows_fault_only_if_it_is_not_the_set_ups() {
        let cases = [
            ("28P01", "", Cause::Login),
            ("08P01", "SASL authentication failed", Cause::Login),
            ("57P01", "", Cause::Unreachable),
            ("58000", "Internal error.", Cause::Unreachable),
            ("58030", "", Cause::Unable),
            ("57014", "", Cause::Slow),
            ("42501", "permission denied for table plans", Cause::Forbidden),
            ("42501", "new row violates row-level security policy for table", Cause::Data),
            ("42P01", "", Cause::BadSql),
            ("25006", "", Cause::Unable),
            ("23514", "", Cause::Data),
            ("P0001", "", Cause::Data),
        ];
        for (code, message, expected) in cases {
            assert_eq!(failure(code, message, "").cause(), expected, "{code} {message}");
        }
    }

    #[test]
    fn only_an_error_that_names_the_id_says_that_there_is_no_such_row() {
        let cases = [
            (failure("22P02", "invalid input syntax", "unnamed portal parameter $1 = '...'"), true),
            (failure("22003", "value \"abc\" is out of range", ""), true),
            (failure("22P02", "invalid input syntax for type integer: \"many\"", ""), false),
            (
                failure(
                    "22P02",
                    "invalid input syntax for type json",
                    "JSON data, line 1: {\"price\": \"$10\",}",
                ),
                false,
            ),
            (failure("22012", "division by zero", ""), false),
            (failure("42703", "column \"abc\" does not exist", ""), false),
        ];
        for (failure, expected) in cases {
            assert_eq!(failure.is_about("abc"), expected, "{failure:?}");
        }
    }
}
