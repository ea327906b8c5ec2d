//! The names of buckets and objects. A name is taken letter for letter: nothing is escaped.

use std::fmt;
use std::str::FromStr;

use object_store::path::Path;

use super::{ObjectError, Result};

/// S3's limit, in bytes.
pub const LONGEST_KEY: usize = 1024;

/// A bucket, or the part of one under a prefix: `s3://BUCKET[/PREFIX]`.
///
/// ```
/// use jbod_s3::BucketName;
///
/// let name: BucketName = "s3://photos/2031/march/".parse()?;
/// assert_eq!(name.to_string(), "s3://photos/2031/march");
/// # Ok::<(), jbod_s3::ObjectError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BucketName {
    pub(crate) bucket: String,
    /// Empty, or ending in `/`.
    pub(crate) prefix: String,
}

impl BucketName {
    /// What every key in it starts with: empty, or ending in `/`.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }
}

impl FromStr for BucketName {
    type Err = ObjectError;

    fn from_str(text: &str) -> Result<Self> {
        let bad = |cause| ObjectError::BadBucket {
            text: text.to_owned(),
            cause,
        };
        let rest = text
            .strip_prefix("s3://")
            .ok_or_else(|| bad("it does not start with s3://"))?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let starts_well = bucket.starts_with(|c: char| c.is_ascii_alphanumeric());
        if !starts_well || bucket.len() > 255 || !bucket.chars().all(allowed) {
            return Err(bad(
                "a bucket's name is letters and digits, with dots or dashes between",
            ));
        }
        let prefix = match prefix.trim_end_matches('/') {
            "" => String::new(),
            prefix => format!("{}/", checked(prefix).map_err(bad)?),
        };
        let bucket = bucket.to_owned();
        Ok(Self { bucket, prefix })
    }
}

impl fmt::Display for BucketName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = format!("s3://{}/{}", self.bucket, self.prefix);
        f.write_str(name.trim_end_matches('/'))
    }
}

/// The path of exactly this key.
pub fn path_of(key: &str) -> Result<Path> {
    checked(key).map_err(|cause| ObjectError::BadName {
        name: key.to_owned(),
        cause,
    })
}

fn checked(key: &str) -> Result<Path, &'static str> {
    if key.len() > LONGEST_KEY {
        return Err("it is longer than 1,024 bytes");
    }
    // Parsing drops a slash at either end, which would name another object.
    Path::parse(key)
        .ok()
        .filter(|path| !key.is_empty() && path.as_ref() == key)
        .ok_or("a part between slashes is empty, `.` or `..`, or has a control character")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_taken_literally_or_refused() {
        for (text, prefix) in [
            ("s3://b", ""),
            ("s3://b//", ""),
            ("s3://b/%41 é/", "%41 é/"),
        ] {
            assert_eq!(text.parse::<BucketName>().unwrap().prefix, prefix);
        }
        for text in [
            "b",
            "s3://",
            "s3://..",
            "s3://h:9/b",
            "s3://b//p",
            "s3://b/p/..",
        ] {
            assert!(text.parse::<BucketName>().is_err(), "{text}");
        }
        for key in ["", "/a", "a/", "a//b", "./a", "a\nb", &"k".repeat(1025)] {
            assert!(path_of(key).is_err(), "{key}");
        }
    }
}
