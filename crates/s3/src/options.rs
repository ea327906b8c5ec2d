//! Where an S3 server is, and who we are to it. Keys come from the caller or the environment;
//! nothing ever asks a cloud's metadata service for them.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fmt};

use object_store::aws::AwsCredential;
use reqwest::Url;

use super::{ObjectError, Result};

/// What requests are signed with.
#[derive(Clone)]
pub struct Keys {
    id: String,
    secret: String,
    token: Option<String>,
}

impl Keys {
    /// An access key, with the session token that a temporary one has.
    pub fn new(id: impl Into<String>, secret: impl Into<String>, token: Option<String>) -> Self {
        Self {
            id: id.into(),
            secret: secret.into(),
            token,
        }
    }

    pub(super) fn credential(&self) -> Result<AwsCredential> {
        let token = self.token.as_deref().unwrap_or_default();
        for (variable, value) in [
            ("AWS_ACCESS_KEY_ID", &*self.id),
            ("AWS_SESSION_TOKEN", token),
        ] {
            if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(setting(variable, "it has a space or an unusual character"));
            }
        }
        Ok(AwsCredential {
            key_id: self.id.clone(),
            secret_key: self.secret.clone(),
            token: self.token.clone(),
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut keys = f.debug_struct("Keys");
        keys.field("id", &self.id).finish_non_exhaustive()
    }
}

/// How to reach an S3 server.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct S3Options {
    /// With `None`, requests are not signed.
    pub keys: Option<Keys>,
    /// The server's URL, without the bucket. `None` is Amazon's.
    pub endpoint: Option<String>,
    /// The bucket's region.
    pub region: String,
    /// A PEM file of the authorities to trust, in place of the system's.
    pub ca_bundle: Option<PathBuf>,
    /// Whether to send conditions with changes. A few servers refuse them.
    pub conditional_writes: bool,
    /// How long a request may make no progress. Failures that may pass are retried for so long.
    pub timeout: Duration,
    /// Whether connecting also waits that long for an endpoint that refuses connections. Otherwise
    /// it takes that for a wrong address after a second.
    pub wait_for_server: bool,
}

impl S3Options {
    /// Amazon's `us-east-1`, with a timeout of 30 seconds.
    pub fn new(keys: Option<Keys>) -> Self {
        Self {
            keys,
            endpoint: None,
            region: "us-east-1".to_owned(),
            ca_bundle: None,
            conditional_writes: true,
            timeout: Duration::from_secs(30),
            wait_for_server: true,
        }
    }

    /// Reads the usual `AWS_*` variables, which must hold keys.
    pub fn from_env() -> Result<Self> {
        let required = |variable| first(&[variable]).ok_or(ObjectError::NoKeys { variable });
        let keys = Some(Keys::new(
            required("AWS_ACCESS_KEY_ID")?,
            required("AWS_SECRET_ACCESS_KEY")?,
            first(&["AWS_SESSION_TOKEN"]),
        ));
        Ok(Self {
            keys,
            ..Self::anonymous_from_env()?
        })
    }

    /// Reads the usual `AWS_*` variables except the keys, for a public bucket.
    pub fn anonymous_from_env() -> Result<Self> {
        let mut options = Self::new(None);
        options.endpoint = first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
        options.region = first(&["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or(options.region);
        options.ca_bundle = first(&["AWS_CA_BUNDLE"]).map(PathBuf::from);
        options.conditional_writes = match first(&["AWS_CONDITIONAL_PUT"]).as_deref() {
            None | Some("etag") => true,
            Some("disabled") => false,
            Some(_) => return Err(setting("AWS_CONDITIONAL_PUT", "it is `etag` or `disabled`")),
        };
        Ok(options)
    }

    /// The URL that the bucket's keys follow, after a slash.
    pub(super) fn url_of(&self, bucket: &str) -> Result<Url> {
        let region = &self.region;
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if region.is_empty() || !region.chars().all(plain) {
            return Err(setting("AWS_REGION", format!("{region:?} is not a region")));
        }
        let china = if region.starts_with("cn-") { ".cn" } else { "" };
        let amazon = format!("s3.{region}.amazonaws.com{china}");
        // Amazon's certificate covers one label before its own name.
        let is_label = !bucket.contains(|c: char| c == '.' || c == '_' || c.is_ascii_uppercase());
        let text = match &self.endpoint {
            Some(endpoint) => format!("{}/{bucket}", endpoint.trim_end_matches('/')),
            None if is_label => format!("https://{bucket}.{amazon}"),
            None => format!("https://{amazon}/{bucket}"),
        };
        let usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && (url.username(), url.password()) == ("", None)
                && (url.query(), url.fragment()) == (None, None)
                && url.path().ends_with(bucket) == (self.endpoint.is_some() || !is_label)
                && url.as_str().parse::<http::Uri>().is_ok()
        };
        let form = "it must be like https://HOST or http://HOST:PORT";
        let url = Url::parse(&text).ok().filter(usable);
        url.ok_or_else(|| setting("AWS_ENDPOINT_URL", form))
    }
}

/// The value of the first of these variables that is set and not blank.
fn first(variables: &[&str]) -> Option<String> {
    let values = variables.iter().filter_map(env::var_os);
    values
        .map(|value| value.to_string_lossy().trim().to_owned())
        .find(|value| !value.is_empty())
}

pub(super) fn setting(variable: &'static str, cause: impl Into<String>) -> ObjectError {
    let cause = cause.into();
    ObjectError::Setting { variable, cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(endpoint: Option<&str>, bucket: &str) -> Option<String> {
        let mut options = S3Options::new(None);
        options.endpoint = endpoint.map(str::to_owned);
        options.url_of(bucket).ok().map(String::from)
    }

    #[test]
    fn a_bucket_is_a_host_at_amazon_and_a_path_elsewhere() {
        let amazon = "s3.us-east-1.amazonaws.com";
        assert_eq!(url(None, "b"), Some(format!("https://b.{amazon}/")));
        assert_eq!(url(None, "b.c"), Some(format!("https://{amazon}/b.c")));
        assert_eq!(
            url(Some("http://[::1]:9/"), "b").unwrap(),
            "http://[::1]:9/b"
        );
        for endpoint in [
            "localhost:9",
            "ftp://h",
            "http://",
            "http://u:p@h",
            "http://h?q",
        ] {
            assert_eq!(url(Some(endpoint), "b"), None, "{endpoint}");
        }
    }
}
