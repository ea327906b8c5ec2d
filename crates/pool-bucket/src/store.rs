//! The requests that a pool's bucket needs. Keys are relative to the pool's prefix.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_s3::plain::{Entry, Text};
use jbod_s3::s3::S3;
use jbod_s3::{BucketName, Requests, Result, S3Options};
use tokio::sync::OnceCell;

/// Each call is retried until the timeout, and is otherwise the one of [`S3`] with its name.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    async fn get_text(&self, key: &str) -> Result<Option<Text>>;
    async fn get_range(&self, entry: Entry, offset: u64, len: usize) -> Result<Bytes>;
    async fn put_plain(&self, key: &str, bytes: Bytes) -> Result<String>;
    async fn put_if(&self, key: &str, text: &str, etag: Option<&str>) -> Result<Option<String>>;
    async fn list_deep(
        &self,
        under: &str,
        from: Option<&str>,
    ) -> Result<(Vec<Entry>, Option<String>)>;
    async fn delete_many(&self, keys: &[String]) -> Result<()>;
    fn requests(&self) -> Requests;
}

/// A prefix of a real bucket.
pub struct Prefix {
    name: BucketName,
    options: S3Options,
    s3: OnceCell<Arc<S3>>,
}

impl Prefix {
    pub fn new(name: BucketName, options: S3Options) -> Self {
        Self {
            name,
            options,
            s3: OnceCell::new(),
        }
    }

    async fn s3(&self) -> Result<&Arc<S3>> {
        self.s3
            .get_or_try_init(|| S3::connect(&self.name, &self.options))
            .await
    }

    fn whole(&self, key: &str) -> String {
        format!("{}{key}", self.name.prefix())
    }
}

#[async_trait]
impl Store for Prefix {
    async fn get_text(&self, key: &str) -> Result<Option<Text>> {
        self.s3().await?.get_text(&self.whole(key)).await
    }

    async fn get_range(&self, mut entry: Entry, offset: u64, len: usize) -> Result<Bytes> {
        entry.key = self.whole(&entry.key);
        self.s3().await?.get_range(&entry, offset, len).await
    }

    async fn put_plain(&self, key: &str, bytes: Bytes) -> Result<String> {
        self.s3().await?.put_plain(&self.whole(key), bytes).await
    }

    async fn put_if(&self, key: &str, text: &str, etag: Option<&str>) -> Result<Option<String>> {
        self.s3().await?.put_if(&self.whole(key), text, etag).await
    }

    async fn list_deep(
        &self,
        under: &str,
        from: Option<&str>,
    ) -> Result<(Vec<Entry>, Option<String>)> {
        let (entries, next) = self.s3().await?.list_deep(&self.whole(under), from).await?;
        let relative = |entry: Entry| {
            let key = entry.key.strip_prefix(self.name.prefix())?.to_owned();
            Some(Entry { key, ..entry })
        };
        Ok((entries.into_iter().filter_map(relative).collect(), next))
    }

    async fn delete_many(&self, keys: &[String]) -> Result<()> {
        let keys: Vec<_> = keys.iter().map(|key| self.whole(key)).collect();
        self.s3().await?.delete_many(&keys).await
    }

    fn requests(&self) -> Requests {
        self.s3.get().map(|s3| s3.requests()).unwrap_or_default()
    }
}
