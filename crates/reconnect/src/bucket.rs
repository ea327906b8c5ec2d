//! A bucket that may be away.

use std::sync::Arc;

use async_trait::async_trait;
use jbod_s3::ObjectError;
use jbod_source::Source;
use jbod_source::bucket::Bucket;

use crate::{Remote, Traits};

#[async_trait]
impl Remote for Arc<Bucket> {
    fn traits(&self) -> Traits {
        Traits {
            behaviour: self.behaviour(),
            bypasses_page_cache: self.bypasses_page_cache(),
            has_acls: self.has_acls(),
            puts_whole_files: self.puts_whole_files(),
            has_timeouts: true,
            has_intermediaries: true,
        }
    }

    /// A hotel's login page, a proxy with nothing behind it and a bucket that is gone are all away.
    async fn probe(&self) -> Result<(), String> {
        match Bucket::probe(self).await {
            Ok(()) | Err(ObjectError::Denied { .. }) => Ok(()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn source(&self) -> Option<Arc<dyn Source>> {
        Some(Arc::new(self.clone()))
    }
}
