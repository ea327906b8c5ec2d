//! The parts of S3's answers that we read ourselves. Keys come out exactly as they are stored.

use std::fmt;

use serde::Deserialize;
use serde::de::DeserializeOwned;

/// One page of a listing.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Listing {
    /// Required, so that some other page of XML does not pass for an empty bucket.
    pub is_truncated: bool,
    #[serde(default)]
    pub contents: Vec<Listed>,
    #[serde(default)]
    pub common_prefixes: Vec<Listed>,
    pub next_continuation_token: Option<String>,
}

impl Listing {
    /// Where it goes on, unless it has ended. Fails if that is nowhere, or `from` again.
    pub fn next(&self, from: Option<&str>) -> Result<Option<String>, &'static str> {
        match self.next_continuation_token.as_deref() {
            _ if !self.is_truncated => Ok(None),
            Some(next) if !next.is_empty() && Some(next) != from => Ok(Some(next.to_owned())),
            _ => Err("the listing does not go on"),
        }
    }
}

#[derive(Deserialize)]
pub(super) struct Listed {
    #[serde(rename = "Key", alias = "Prefix")]
    pub key: String,
    #[serde(rename = "Size", default)]
    pub size: u64,
    #[serde(rename = "ETag", default)]
    pub etag: String,
}

/// The result of deleting many objects.
#[derive(Deserialize)]
pub(super) struct Deleted {
    #[serde(rename = "Error", default)]
    pub refused: Vec<Fault>,
}

/// The result of a copy, or of the completion of a multipart upload.
#[derive(Deserialize)]
pub(super) struct Committed {
    #[serde(rename = "ETag")]
    pub etag: String,
}

/// The result of the start of a multipart upload.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Begun {
    pub upload_id: String,
}

/// An object's tags.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Tagging {
    pub tag_set: TagSet,
}

#[derive(Deserialize)]
pub(super) struct TagSet {
    #[serde(rename = "Tag", default)]
    pub tags: Vec<Tag>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Tag {
    pub key: String,
    #[serde(default)]
    pub value: String,
}

/// An object's ACL.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Acl {
    #[serde(default)]
    pub owner: Grantee,
    pub access_control_list: Grants,
}

#[derive(Deserialize)]
pub(super) struct Grants {
    #[serde(rename = "Grant", default)]
    pub grants: Vec<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Grant {
    pub grantee: Grantee,
    pub permission: String,
}

/// An account or a group. What does not name it is empty.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Grantee {
    #[serde(rename = "ID")]
    pub id: String,
    #[serde(rename = "URI")]
    pub uri: String,
    #[serde(rename = "EmailAddress")]
    pub email: String,
}

/// Why the server refused.
#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Fault {
    pub code: String,
    pub message: Option<String>,
    pub region: Option<String>,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.message {
            Some(message) => write!(f, "{} ({})", self.code, message.trim_end_matches('.')),
            None => f.write_str(&self.code),
        }
    }
}

pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Option<T> {
    quick_xml::de::from_str(text.trim_start()).ok()
}

/// Only an error has a `Code` directly under its root, whatever the keys in other answers say.
pub(super) fn fault(text: &str) -> Option<Fault> {
    parse(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_keys_come_through_a_listing_unchanged() {
        let listing: Listing = parse(
            "<ListBucketResult><IsTruncated>false</IsTruncated>\n  \
             <Contents><Key> a &amp; b </Key><Size>1</Size></Contents>\
             <CommonPrefixes><Prefix>d//</Prefix></CommonPrefixes>\
             <Contents><Key>bell&#x7;%20</Key></Contents><Contents><Key> </Key></Contents>\
             </ListBucketResult>",
        )
        .unwrap();
        let all = listing.contents.iter().chain(&listing.common_prefixes);
        let keys: Vec<_> = all.map(|listed| &*listed.key).collect();
        assert_eq!(keys, [" a & b ", "bell\x07%20", " ", "d//"]);
        assert!(parse::<Listing>("<html><body>hello</body></html>").is_none());
    }
}
