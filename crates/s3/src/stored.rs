//! One version of an object, as a store describes it.

use std::time::SystemTime;

use super::properties::Properties;

#[derive(Debug, Clone)]
pub struct Stored {
    pub etag: String,
    pub size: u64,
    pub modified: SystemTime,
    /// Those that come with a description: not its ACL or its tags.
    pub properties: Properties,
}

impl Stored {
    /// The version that we have just stored.
    pub(super) fn written(etag: String, size: u64, properties: Properties) -> Self {
        Self {
            etag,
            size,
            modified: SystemTime::now(),
            properties: properties.without_acl().without_tags(),
        }
    }

    /// The ETag without the dress that differs from one kind of answer to another.
    pub fn tag(&self) -> &str {
        self.etag.trim_start_matches("W/").trim_matches('"')
    }

    /// Whether both have the same content.
    pub fn is(&self, other: &Self) -> bool {
        self.tag() == other.tag() && self.size == other.size
    }
}
