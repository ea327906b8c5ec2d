//! One prefix of one bucket, and the reading and replacing of its head.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Error, Result};
use jbod_s3::ObjectError;

use crate::error::{Refusal, unusable};
use crate::head::{Head, KEY};
use crate::store::Store;

/// No object has this ETag.
const WRONG_ETAG: &str = "\"00000000000000000000000000000000\"";

pub struct Place {
    /// `s3://BUCKET[/PREFIX]`.
    pub name: String,
    pub store: Arc<dyn Store>,
    pub has_conditions: bool,
}

/// A head, as it is stored.
#[derive(Clone)]
pub struct Current {
    pub head: Head,
    pub etag: String,
    pub age: Duration,
}

impl Place {
    pub fn unusable(&self, error: ObjectError) -> Error {
        unusable(&self.name, error)
    }

    pub async fn head(&self) -> Result<Option<Current>> {
        let found = self.store.get_text(KEY).await;
        let Some(found) = found.map_err(|error| self.unusable(error))? else {
            return Ok(None);
        };
        let head = Head::decode(&self.name, &found.text)?;
        Ok(Some(Current {
            head,
            etag: found.etag,
            age: found.age,
        }))
    }

    /// Stores `head` as the next revision of `old`. `None` if someone else has changed that.
    pub async fn replace_head(
        &self,
        old: Option<&Current>,
        mut head: Head,
    ) -> jbod_s3::Result<Option<Current>> {
        head.revision += 1;
        let (store, text) = (&self.store, head.encode());
        let etag = if self.has_conditions {
            match store
                .put_if(KEY, &text, old.map(|it| it.etag.as_str()))
                .await?
            {
                Some(etag) => Some(etag),
                // An attempt whose answer was lost may have stored it.
                None => store
                    .get_text(KEY)
                    .await?
                    .filter(|it| it.text == text)
                    .map(|it| it.etag),
            }
        } else {
            // This notices any other writer but one that comes between the two requests.
            let found = store.get_text(KEY).await?;
            let found = found.map(|it| Head::decode(&self.name, &it.text).ok());
            match found == old.map(|it| Some(it.head.clone())) {
                true => Some(store.put_plain(KEY, text.into()).await?),
                false => None,
            }
        };
        Ok(etag.map(|etag| Current {
            head,
            etag,
            age: Duration::ZERO,
        }))
    }

    /// Fails unless the store refuses both kinds of condition when they do not hold. `head` is what
    /// is stored, and is ours to store again.
    pub async fn check_conditions(&self, head: &Head) -> Result<()> {
        if !self.has_conditions {
            return Ok(());
        }
        for etag in [None, Some(WRONG_ETAG)] {
            let stored = self.store.put_if(KEY, &head.encode(), etag).await;
            if stored
                .map_err(|error| self.condition_failed(error))?
                .is_some()
            {
                return Err(Refusal::IgnoresConditions(self.name.clone()).into());
            }
        }
        Ok(())
    }

    /// The failure of a first conditional request.
    pub fn condition_failed(&self, error: ObjectError) -> Error {
        match &error {
            ObjectError::Request { cause, .. }
                if cause.replace(' ', "").contains("NotImplemented") =>
            {
                Refusal::RefusesConditions(error).into()
            }
            _ => self.unusable(error),
        }
    }
}
