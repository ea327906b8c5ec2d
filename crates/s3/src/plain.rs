//! Objects that only we write: with no properties, each stored by one request, and listed and
//! deleted in bulk.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use chrono::DateTime;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use http::header::{DATE, LAST_MODIFIED};
use quick_xml::escape::escape;

use super::client::{Answer, Request};
use super::error::replaced;
use super::retry::Failure;
use super::s3::{S3, listing};
use super::stored::Stored;
use super::{ObjectError, Requests, Result, path_of, xml};

/// The most keys that S3 lists or deletes in one request.
pub const BATCH: usize = 1000;
const SINGLE_DELETES_AT_ONCE: usize = 16;

/// A small object of text.
#[derive(Debug, Clone)]
pub struct Text {
    pub text: String,
    pub etag: String,
    /// How long ago it was stored, by the server's own clock, to the second. Zero if it does not say.
    pub age: Duration,
}

/// An object in a listing.
#[derive(Debug, Clone)]
pub struct Entry {
    pub key: String,
    pub size: u64,
    pub etag: String,
}

impl S3 {
    /// The requests so far.
    pub fn requests(&self) -> Requests {
        self.client.counts.get()
    }

    /// A page of all the objects under `prefix`, however deep, and where the next one begins.
    pub async fn list_deep(
        &self,
        prefix: &str,
        from: Option<&str>,
    ) -> Result<(Vec<Entry>, Option<String>)> {
        let request = self.deep_list_request(prefix, from, BATCH);
        let listing = self.client.send(&request, listing).await?;
        let next = listing.next(from);
        let next = next.map_err(|cause| ObjectError::request(request.name, cause))?;
        let listed = listing.contents.into_iter();
        let entries = listed.map(|xml::Listed { key, size, etag }| Entry { key, size, etag });
        Ok((entries.collect(), next))
    }

    pub async fn get_text(&self, key: &str) -> Result<Option<Text>> {
        let read = |answer: Answer<'_>| {
            let time = |name| DateTime::parse_from_rfc2822(answer.header(name)?).ok();
            let age = time(DATE).zip(time(LAST_MODIFIED));
            let age = age.and_then(|(now, then)| (now - then).to_std().ok());
            Ok(Text {
                text: answer.text.to_owned(),
                etag: answer.etag()?,
                age: age.unwrap_or_default(),
            })
        };
        let request = Request::new(Method::GET, key);
        match self.client.send(&request, read).await.map_err(Into::into) {
            Err(ObjectError::NotFound { .. }) => Ok(None),
            fetched => fetched.map(Some),
        }
    }

    /// `len` bytes from `offset` of a listed object, or [`ObjectError::Replaced`] if that is gone.
    pub async fn get_range(&self, entry: &Entry, offset: u64, len: usize) -> Result<Bytes> {
        let path = path_of(&entry.key)?;
        let version = match entry.etag.is_empty() {
            true => self.head(&path).await?.ok_or_else(|| replaced(&path))?,
            false => Stored::written(entry.etag.clone(), entry.size, Default::default()),
        };
        let mut buffer = vec![0; len];
        self.read(&path, &version, offset, &mut buffer).await?;
        Ok(buffer.into())
    }

    /// Stores an object whatever is there, and returns its ETag.
    pub async fn put_plain(&self, key: &str, bytes: Bytes) -> Result<String> {
        let request = Request::new(Method::PUT, key).content(bytes);
        Ok(self.client.send(&request, |it| Ok(it.etag()?)).await?)
    }

    /// Replaces the version with this ETag, or with `None` nothing, and returns the new ETag.
    /// `None` if the server finds something else there, which may be the work of an earlier attempt.
    pub async fn put_if(
        &self,
        key: &str,
        text: &str,
        etag: Option<&str>,
    ) -> Result<Option<String>> {
        let body = Bytes::copy_from_slice(text.as_bytes());
        let request = Request::new(Method::PUT, key).content(body).unordered();
        let request = match etag {
            Some(etag) => request.header("if-match", etag),
            None => request.header("if-none-match", "*"),
        };
        let sent = self.client.send(&request, |it| Ok(it.etag()?)).await;
        match sent.map_err(Into::into) {
            Err(ObjectError::Replaced { .. } | ObjectError::NotFound { .. }) => Ok(None),
            sent => sent.map(Some),
        }
    }

    /// Deletes up to [`BATCH`] objects: with one request, or one each where the server lacks that.
    pub async fn delete_many(&self, keys: &[String]) -> Result<()> {
        let mut body = r#"<Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">"#.to_owned();
        for key in keys {
            // Or a late attempt to store it would bring it back.
            self.client.stragglers.wait_for(key).await;
            let _ = write!(body, "<Object><Key>{}</Key></Object>", escape(key));
        }
        body += "<Quiet>true</Quiet></Delete>";
        let name = keys.first().cloned().unwrap_or_default();
        let request = Request::for_bucket(Method::POST, name).query("delete", "");
        let read = |answer: Answer<'_>| {
            let deleted: xml::Deleted = answer.result()?;
            match deleted.refused.iter().find(|it| it.code != "NoSuchKey") {
                Some(fault) => Err(answer.wrong(&fault.to_string()).into()),
                None => Ok(()),
            }
        };
        match self.client.send(&request.content(body.into()), read).await {
            Err(Failure {
                status: Some(400 | 405 | 501),
                ..
            }) => {
                let single = |index: usize| self.delete(&keys[index], None);
                let deletes = stream::iter(0..keys.len()).map(single);
                deletes
                    .buffer_unordered(SINGLE_DELETES_AT_ONCE)
                    .try_collect()
                    .await
            }
            deleted => Ok(deleted?),
        }
    }
}
