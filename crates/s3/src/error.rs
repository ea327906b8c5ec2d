//! Why a bucket or an object cannot be used. Each message is one line, whatever the server sent.

use std::error::Error;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

pub type Result<T, E = ObjectError> = std::result::Result<T, E>;

const LONGEST_CAUSE: usize = 240;

/// A failure of a bucket, or of a call on one of its objects.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ObjectError {
    /// The text is not of the form `s3://BUCKET[/PREFIX]`.
    #[error("{text:?} does not name a bucket: {cause}; write s3://BUCKET or s3://BUCKET/PREFIX")]
    BadBucket { text: String, cause: &'static str },

    /// No object can have this name.
    #[error("{name:?} cannot name an object: {cause}; choose another name")]
    BadName { name: String, cause: &'static str },

    /// There are no keys, and anonymous access was not asked for.
    #[error(
        "no keys for S3: {variable} is not set; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
         or give --anonymous for a public bucket"
    )]
    NoKeys { variable: &'static str },

    /// A setting has a value that cannot work.
    #[error("cannot use {variable}: {cause}; correct it or unset it")]
    Setting {
        variable: &'static str,
        cause: String,
    },

    /// The server has no such bucket.
    #[error("{endpoint} has no bucket {bucket:?}; create it, or check AWS_ENDPOINT_URL")]
    NoBucket { bucket: String, endpoint: String },

    /// The bucket is served from another region.
    #[error("the bucket {bucket:?} is in the region {region:?}; set AWS_REGION to that")]
    WrongRegion { bucket: String, region: String },

    /// The server does not answer.
    #[error("cannot reach {endpoint}: {cause}; check AWS_ENDPOINT_URL and that the server runs")]
    Unreachable { endpoint: String, cause: String },

    /// The server's certificate is not to be trusted.
    #[error("cannot trust {endpoint}: {cause}; name a file with its authority in AWS_CA_BUNDLE")]
    Untrusted { endpoint: String, cause: String },

    /// The keys are wrong, or do not allow this.
    #[error(
        "access to {name:?} is denied: {cause}; check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY \
         and the bucket's policy"
    )]
    Denied { name: String, cause: String },

    /// There is no such object.
    #[error("there is no object {name:?}; add it first")]
    NotFound { name: String },

    /// The region is not inside the object.
    #[error("{name:?} has {size} bytes, so it has no bytes {range:?}; read inside its size")]
    OutOfRange {
        name: String,
        range: Range<u64>,
        size: u64,
    },

    /// The object would be larger than a store takes.
    #[error("{name:?} would be larger than 5 TiB; split it")]
    TooLarge { name: String },

    /// Someone else replaced or deleted the object during the call.
    #[error("someone else changed {name:?} meanwhile; try again")]
    Replaced { name: String },

    /// The store failed, or answered with something else than was asked for.
    #[error("a request for {name:?} failed: {cause}; check the server, and try again")]
    Request { name: String, cause: String },

    /// The content to upload could not be read.
    #[error("cannot read the content for {name:?}: {cause}; the object is unchanged")]
    Content { name: String, cause: io::Error },

    /// A mount has nowhere to keep changes until they are uploaded.
    #[error("cannot keep changed files in {path:?}: {cause}; name another directory in TMPDIR")]
    Staging { path: PathBuf, cause: io::Error },

    /// A mount ended with changes that the bucket did not take.
    #[error("{files} changed file(s), each named in the log, could not be uploaded: {first}")]
    NotUploaded { files: usize, first: Box<Self> },
}

impl ObjectError {
    pub(crate) fn request(name: impl ToString, cause: impl AsRef<str>) -> Self {
        Self::Request {
            name: name.to_string(),
            cause: one_line(cause.as_ref()),
        }
    }
}

/// Someone else has replaced the object.
pub fn replaced(name: impl ToString) -> ObjectError {
    let name = name.to_string();
    ObjectError::Replaced { name }
}

/// The innermost cause, which is the one that says what happened.
pub(super) fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    one_line(&error.to_string())
}

pub(super) fn one_line(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let line = words.join(" ");
    let line = line.trim_end_matches(['.', ':']);
    line.chars().take(LONGEST_CAUSE).collect()
}
