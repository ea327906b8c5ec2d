//! Reads an object's ACL and tags, and gives them to its successor.
//!
//! Both need permissions of their own. Keys that lack those can still change an object: it then
//! loses what they may not touch, and the log says so. Its encryption is never given up.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use http::Method;
use object_store::path::Path;
use serde::de::DeserializeOwned;

use super::client::{Answer, Request};
use super::properties::Properties;
use super::retry::Failure;
use super::s3::{S3, Support};
use super::stored::Stored;
use super::{ObjectError, Result, xml};

/// moto crashes each time that it is asked for the ACL of an object that has none. So a 500 that is
/// no S3 error, from a server that does describe the object, is retried only this often.
const RETRIES_OF_BARE_500: usize = 3;

impl S3 {
    /// The version that is there now, with its ACL and its tags.
    pub async fn describe(&self, path: &Path) -> Result<Option<Stored>> {
        let is_described = AtomicBool::new(false);
        let head = async {
            let found = self.head(path).await;
            is_described.store(true, Ordering::Relaxed);
            found
        };
        let (found, acl, tags) = tokio::try_join!(
            head,
            self.subresource(path, "acl", &self.acls, "s3:GetObjectAcl", &is_described),
            self.subresource(
                path,
                "tagging",
                &self.tags,
                "s3:GetObjectTagging",
                &is_described
            ),
        )?;
        let Some(mut found) = found else {
            return Ok(None);
        };
        if let Some(acl) = acl {
            found.properties.add_acl(acl);
        }
        if let Some(tags) = tags {
            found.properties.add_tags(tags);
        }
        Ok(Some(found))
    }

    /// `None` if the server has no such thing, or will not show it.
    async fn subresource<T: DeserializeOwned>(
        &self,
        path: &Path,
        name: &str,
        support: &Support,
        permission: &str,
        is_described: &AtomicBool,
    ) -> Result<Option<T>> {
        if support.is_missing.load(Ordering::Relaxed) {
            return Ok(None);
        }
        let request = Request::new(Method::GET, path.as_ref()).query(name, "");
        let read = |answer: Answer<'_>| Ok(xml::parse(answer.text));
        let crashes = AtomicUsize::new(0);
        let is_transient = |failure: &Failure| match failure.status {
            Some(500) if failure.is_bare && is_described.load(Ordering::Relaxed) => {
                crashes.fetch_add(1, Ordering::Relaxed) < RETRIES_OF_BARE_500
            }
            _ => failure.is_transient,
        };
        let failure = match self
            .client
            .send_retrying(&request, is_transient, read)
            .await
        {
            Ok(document) => return Ok(document),
            Err(failure) => failure,
        };
        match failure.status {
            _ if failure.is_transient => return Err(failure.error),
            Some(404) => {}
            Some(405 | 501) => support.is_missing.store(true, Ordering::Relaxed),
            _ if support.has_warned.swap(true, Ordering::Relaxed) => {}
            _ => tracing::warn!(
                "changed objects may lose their {name}, since {permission} fails: {}",
                failure.error
            ),
        }
        Ok(None)
    }

    /// Sends a request that makes an object, with as many of its `properties` as are allowed.
    pub(super) async fn send_with<T>(
        &self,
        request: Request,
        properties: &Properties,
        read: impl Fn(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let with = |properties: &Properties| {
            let headers = properties.headers();
            headers.fold(request.clone(), |it, (name, value)| it.header(name, value))
        };
        let refusal = match self.client.send(&with(properties), &read).await {
            Err(failure) if is_refusal(&failure) => failure,
            sent => return sent,
        };
        let (has_acl, has_tags) = (properties.has_acl(), properties.has_tags());
        let all = || properties.clone();
        let fallbacks = [
            has_acl.then(|| (all().without_acl(), "ACL", "s3:PutObjectAcl")),
            has_tags.then(|| (all().without_tags(), "tags", "s3:PutObjectTagging")),
            (has_acl && has_tags).then(|| {
                let needed = "s3:PutObjectAcl and s3:PutObjectTagging";
                (all().without_acl().without_tags(), "ACL and tags", needed)
            }),
        ];
        for (fewer, lost, needed) in fallbacks.into_iter().flatten() {
            match self.client.send(&with(&fewer), &read).await {
                Err(failure) if is_refusal(&failure) => {}
                sent => {
                    let name = &request.name;
                    return sent.inspect(|_| {
                        tracing::warn!(
                            "{name:?} is stored without its {lost}, which the bucket refused; \
                             allow {needed}"
                        );
                    });
                }
            }
        }
        Err(refusal)
    }
}

fn is_refusal(failure: &Failure) -> bool {
    matches!(failure.error, ObjectError::Denied { .. }) || failure.status == Some(501)
}
