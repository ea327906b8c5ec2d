//! Why a bucket cannot hold a pool, and what a failed request means to a device.

use std::io;
use std::sync::Arc;

use jbod_device::Error;
use jbod_s3::ObjectError;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0} holds no pool; check the name, or make one with `jbodadm pool create`")]
    NoPool(String),

    #[error(
        "{device} holds other objects, such as {key:?}; name an empty prefix, as in {device}/pool"
    )]
    NotEmpty { device: String, key: String },

    #[error(
        "{0} ignores conditional writes, so two writers could destroy the pool; use another store, \
         or set AWS_CONDITIONAL_PUT=disabled and open the pool on one machine at a time"
    )]
    IgnoresConditions(String),

    #[error(
        "{0}; if the store has no conditional writes, set AWS_CONDITIONAL_PUT=disabled and open \
         the pool on one machine at a time"
    )]
    RefusesConditions(ObjectError),

    #[error(
        "{device} holds a pool in format {version}, which is newer than this program; upgrade it"
    )]
    Newer { device: String, version: u32 },

    #[error("{0}/head is damaged, or is not a pool's; check the name, or restore that object")]
    BadHead(String),

    #[error(
        "{device} lists {found} of the pool's {expected} objects; try again, restore the others, \
         or give --degraded to go on without their data"
    )]
    Incomplete {
        device: String,
        found: u64,
        expected: u64,
    },

    #[error(
        "{0}/head is older than the pool's other objects; restore its newest version, or give \
         --degraded to drop all that was written after it"
    )]
    OldHead(String),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Pool(Arc::new(refusal))
    }
}

/// A failure before there is a connection.
pub fn unusable(device: &str, error: ObjectError) -> Error {
    match error {
        ObjectError::Unreachable { endpoint, cause } => Error::Unreachable {
            device: device.to_owned(),
            cause: Arc::new(io::Error::other(format!("{endpoint}: {cause}"))),
            advice: "check AWS_ENDPOINT_URL and that the server runs".into(),
        },
        error => Error::Io {
            device: device.to_owned(),
            cause: Arc::new(io::Error::other(error)),
        },
    }
}

/// A failure that ends a connection. The client has already retried what might pass.
pub fn disconnected(device: &str, cause: impl ToString) -> Error {
    Error::Disconnected {
        device: device.to_owned(),
        cause: Arc::new(io::Error::other(cause.to_string())),
    }
}
