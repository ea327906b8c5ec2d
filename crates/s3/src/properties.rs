//! What an object has besides its bytes, as the headers that would give a new object the same.
//!
//! S3 changes nothing in place: every upload and copy makes an object that has only what its
//! request names. So whatever is to stay must be read, and sent again.

use std::collections::BTreeMap;

use http::HeaderMap;

use super::client::query_escaped;
use super::xml;

const CONTENT_TYPE: &str = "content-type";
const CONTENT_ENCODING: &str = "content-encoding";
const METADATA: &str = "x-amz-meta-";
/// Also how the names of the key's headers begin.
const ENCRYPTION: &str = "x-amz-server-side-encryption";
const CANNED_ACL: &str = "x-amz-acl";
const GRANT: &str = "x-amz-grant-";
const TAGS: &str = "x-amz-tagging";
/// Metadata that names the request which stored an object, in case its answer is lost.
const MARK: &str = "cachefs-upload";

/// Headers that a description and an upload have in common, besides metadata.
const DESCRIBED: [&str; 12] = [
    "cache-control",
    "content-disposition",
    CONTENT_ENCODING,
    "content-language",
    CONTENT_TYPE,
    "expires",
    ENCRYPTION,
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-server-side-encryption-context",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const SIGNED_IN: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

#[derive(Debug, Clone, Default)]
pub struct Properties(BTreeMap<String, String>);

impl Properties {
    /// Those in the description of an object. A value that is not UTF-8 could not be signed.
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let mut properties = Self::default();
        for (name, value) in headers {
            let name = name.as_str();
            if (DESCRIBED.contains(&name) || name.starts_with(METADATA))
                && let Ok(value) = str::from_utf8(value.as_bytes())
                // This says how an upload was framed, and some servers store it.
                && (name, value) != (CONTENT_ENCODING, "aws-chunked")
            {
                properties.append(name, ",", value);
            }
        }
        properties
    }

    pub(super) fn headers(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    pub fn metadata(&self, name: &str) -> Option<&str> {
        self.0.get(&format!("{METADATA}{name}")).map(String::as_str)
    }

    pub fn set_metadata(&mut self, name: &str, value: String) {
        self.0.insert(format!("{METADATA}{name}"), value);
    }

    pub fn mark(&self) -> Option<&str> {
        self.metadata(MARK)
    }

    /// The mark that is stored will begin with this.
    pub fn set_mark_prefix(&mut self, prefix: &str) {
        self.set_metadata(MARK, prefix.to_owned());
    }

    /// Gives it a mark that no other request has.
    pub(super) fn add_mark(&mut self) {
        let random = format!("{:016x}", fastrand::u64(..));
        self.append(&format!("{METADATA}{MARK}"), "-", &random);
    }

    pub(super) fn make_mark_unique(&mut self) {
        if self.mark().is_some() {
            self.add_mark();
        }
    }

    pub fn without_mark(self) -> Self {
        self.without(|name| name.strip_prefix(METADATA) == Some(MARK))
    }

    /// Those that still hold once some bytes have changed: not a time, or rclone's checksum.
    pub fn for_changed_content(self) -> Self {
        self.without(|name| {
            matches!(
                name.strip_prefix(METADATA),
                Some(MARK | "mtime" | "md5chksum")
            )
        })
    }

    /// Those that still hold once all bytes are new.
    pub fn for_new_content(self) -> Self {
        self.for_changed_content()
            .without(|name| name == CONTENT_ENCODING)
    }

    /// With the content type that the extension of `key` stands for, unless it has one.
    pub fn typed_as(mut self, key: &str) -> Self {
        if let Some(guess) = type_of(key).filter(|_| !self.has_type()) {
            self.0.insert(CONTENT_TYPE.to_owned(), guess.to_owned());
        }
        self
    }

    /// Those of a file that was made under the name `from` only to be renamed `to`, where it takes
    /// the place of an object with `replaced`. That is how editors save.
    pub fn saved_as(mut self, from: &str, to: &str, replaced: Option<Self>) -> Self {
        let guessed = [type_of(from), Some("application/octet-stream")];
        if type_of(to).is_some() && guessed.contains(&self.content_type()) {
            self.0.remove(CONTENT_TYPE);
        }
        if let Some(mut replaced) = replaced.map(Self::for_new_content) {
            if !replaced.has_type() {
                replaced.0.remove(CONTENT_TYPE);
            }
            // A key goes with its algorithm.
            if replaced.0.contains_key(ENCRYPTION) {
                self = self.without(|name| name.starts_with(ENCRYPTION));
            }
            // Someone has chosen who may read this content.
            if self.has_acl() {
                replaced = replaced.without_acl();
            }
            self.0.extend(replaced.0);
        }
        self.typed_as(to)
    }

    fn content_type(&self) -> Option<&str> {
        self.0.get(CONTENT_TYPE).map(String::as_str)
    }

    /// S3 makes up a type for an object that was given none.
    fn has_type(&self) -> bool {
        !matches!(self.content_type(), None | Some("binary/octet-stream"))
    }

    pub(super) fn add_tags(&mut self, tagging: xml::Tagging) {
        for tag in tagging.tag_set.tags {
            let pair = format!("{}={}", query_escaped(&tag.key), query_escaped(&tag.value));
            self.append(TAGS, "&", &pair);
        }
    }

    /// The default ACL needs no header, and a bucket that has ACLs turned off would refuse one.
    /// A canned ACL is named if it fits, since many servers know only those.
    pub(super) fn add_acl(&mut self, acl: xml::Acl) {
        let grants = &acl.access_control_list.grants;
        let is_default = |grant: &&xml::Grant| {
            let xml::Grantee { id, uri, email } = &grant.grantee;
            let is_owner = (id.is_empty() || *id == acl.owner.id) && uri.is_empty();
            is_owner && email.is_empty() && grant.permission == "FULL_CONTROL"
        };
        let others = grants.iter().filter(|grant| !is_default(grant));
        let mut others: Vec<_> = others
            .map(|it| (&*it.grantee.uri, &*it.permission))
            .collect();
        others.sort_unstable();
        match others[..] {
            [] => {}
            [(EVERYONE, "READ")] => self.append(CANNED_ACL, "", "public-read"),
            [(EVERYONE, "READ"), (EVERYONE, "WRITE")] => {
                self.append(CANNED_ACL, "", "public-read-write");
            }
            [(SIGNED_IN, "READ")] => self.append(CANNED_ACL, "", "authenticated-read"),
            _ => grants.iter().for_each(|grant| self.add_grant(grant)),
        }
    }

    fn add_grant(&mut self, grant: &xml::Grant) {
        let xml::Grantee { id, uri, email } = &grant.grantee;
        let names = [("id", id), ("uri", uri), ("emailAddress", email)];
        if let Some((kind, name)) = names.iter().find(|(_, name)| !name.is_empty()) {
            let permission = grant.permission.to_lowercase().replace('_', "-");
            self.append(
                &format!("{GRANT}{permission}"),
                ", ",
                &format!("{kind}=\"{name}\""),
            );
        }
    }

    pub(super) fn has_acl(&self) -> bool {
        self.0.keys().any(|name| is_acl(name))
    }

    pub(super) fn has_tags(&self) -> bool {
        self.0.contains_key(TAGS)
    }

    pub fn without_acl(self) -> Self {
        self.without(is_acl)
    }

    pub(super) fn without_tags(self) -> Self {
        self.without(|name| name == TAGS)
    }

    fn without(mut self, is_dropped: impl Fn(&str) -> bool) -> Self {
        self.0.retain(|name, _| !is_dropped(name));
        self
    }

    fn append(&mut self, name: &str, joint: &str, value: &str) {
        let entry = self.0.entry(name.to_owned());
        entry
            .and_modify(|old| *old += joint)
            .or_default()
            .push_str(value);
    }
}

fn is_acl(name: &str) -> bool {
    name == CANNED_ACL || name.starts_with(GRANT)
}

fn type_of(key: &str) -> Option<&'static str> {
    mime_guess::from_path(key).first_raw()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers_for(grants: &str) -> Vec<String> {
        let text = format!(
            "<AccessControlPolicy><Owner><ID>me</ID></Owner>\
             <AccessControlList>{grants}</AccessControlList></AccessControlPolicy>"
        );
        let mut properties = Properties::default();
        properties.add_acl(xml::parse(&text).unwrap());
        let headers = properties.headers();
        headers
            .map(|(name, value)| format!("{name}: {value}"))
            .collect()
    }

    fn grant(grantee: &str, permission: &str) -> String {
        format!(
            "<Grant><Grantee xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" \
             xsi:type=\"CanonicalUser\">{grantee}</Grantee>\
             <Permission>{permission}</Permission></Grant>"
        )
    }

    #[test]
    fn only_an_acl_that_is_not_the_default_is_sent() {
        let own = grant("<ID>me</ID><DisplayName>Me</DisplayName>", "FULL_CONTROL");
        for default in ["", &own, &grant("", "FULL_CONTROL")] {
            assert_eq!(headers_for(default), [""; 0]);
        }
        let public = own + &grant(&format!("<URI>{EVERYONE}</URI>"), "READ");
        assert_eq!(headers_for(&public), ["x-amz-acl: public-read"]);
        assert_eq!(
            headers_for(&(public + &grant("<ID>you</ID>", "READ"))),
            [
                "x-amz-grant-full-control: id=\"me\"".to_owned(),
                format!("x-amz-grant-read: uri=\"{EVERYONE}\", id=\"you\""),
            ]
        );
    }
}
