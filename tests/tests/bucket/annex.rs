//! What S3 stores with an object and s3s-fs does not: encryption, storage class, ACL and tags.
//!
//! As in S3, each upload or copy has only what its own request names, except that a copy takes the
//! tags of its source unless it replaces them.

use std::collections::HashMap;
use std::sync::Mutex;

use hyper::{HeaderMap, Method};

use crate::server::Seen;

const IN_HEAD: [&str; 2] = ["x-amz-storage-class", "x-amz-server-side-encryption"];
const HIDDEN: [&str; 3] = ["x-amz-acl", "x-amz-grant-", "x-amz-tagging"];
const OWNER: &str = "id=\"owner\"";
const EVERYONE: &str = "uri=\"http://acs.amazonaws.com/groups/global/AllUsers\"";

/// Both maps go by the decoded path of a request.
#[derive(Default)]
pub struct Annex {
    objects: Mutex<HashMap<String, HeaderMap>>,
    uploads: Mutex<HashMap<String, HeaderMap>>,
}

fn only(headers: &HeaderMap, prefixes: &[&str]) -> HeaderMap {
    let wanted = |name: &str| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let headers = headers.iter().filter(|(name, _)| wanted(name.as_str()));
    headers.map(|(n, v)| (n.clone(), v.clone())).collect()
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).map_or("", |v| v.to_str().unwrap())
}

fn decoded(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut plain = pieces.next().unwrap().to_owned();
    for piece in pieces {
        plain.push(u8::from_str_radix(&piece[..2], 16).unwrap().into());
        plain += &piece[2..];
    }
    plain
}

impl Annex {
    fn of(&self, path: &str) -> HeaderMap {
        let objects = self.objects.lock().unwrap();
        objects.get(&decoded(path)).cloned().unwrap_or_default()
    }

    /// The answer to a request for an object's ACL or tags.
    pub fn document(&self, seen: &Seen) -> Option<String> {
        let (path, query) = seen.target.split_once('?')?;
        match query.trim_end_matches('=') {
            "acl" => Some(self.acl(path)),
            "tagging" => Some(self.tags(path)),
            _ => None,
        }
    }

    pub fn acl(&self, path: &str) -> String {
        let headers = self.of(path);
        let mut grants = Vec::new();
        for permission in ["FULL_CONTROL", "READ", "READ_ACP", "WRITE_ACP"] {
            let name = permission.to_lowercase().replace('_', "-");
            let grantees = text(&headers, &format!("x-amz-grant-{name}")).split_terminator(',');
            grants.extend(grantees.map(|grantee| (grantee.trim(), permission)));
        }
        if grants.is_empty() {
            grants.push((OWNER, "FULL_CONTROL"));
        }
        if text(&headers, "x-amz-acl") == "public-read" {
            grants.push((EVERYONE, "READ"));
        }
        let mut xml = "<AccessControlPolicy><Owner><ID>owner</ID></Owner>".to_owned();
        xml += "<AccessControlList>";
        for (grantee, permission) in grants {
            let (kind, who) = grantee.split_once('=').unwrap();
            let (kind, who) = (kind.to_uppercase(), who.trim_matches('"'));
            xml += &format!(
                "<Grant><Grantee><{kind}>{who}</{kind}></Grantee>\
                 <Permission>{permission}</Permission></Grant>"
            );
        }
        xml + "</AccessControlList></AccessControlPolicy>"
    }

    pub fn tags(&self, path: &str) -> String {
        let mut xml = "<Tagging><TagSet>".to_owned();
        for tag in text(&self.of(path), "x-amz-tagging").split_terminator('&') {
            let (key, value) = tag.split_once('=').unwrap();
            let (key, value) = (decoded(key), decoded(value));
            xml += &format!("<Tag><Key>{key}</Key><Value>{value}</Value></Tag>");
        }
        xml + "</TagSet></Tagging>"
    }

    /// Follows a request that succeeded, and adds to the headers of its `answer`.
    pub fn follow(&self, seen: &Seen, answer: &mut HeaderMap) {
        let (path, query) = seen.target.split_once('?').unwrap_or((&seen.target, ""));
        let mut named = only(&seen.headers, &[&IN_HEAD[..], &HIDDEN].concat());
        let stored = match (&seen.method, query) {
            (&Method::HEAD, _) => return answer.extend(only(&self.of(path), &IN_HEAD)),
            (&Method::POST, "uploads" | "uploads=") => {
                self.uploads.lock().unwrap().insert(decoded(path), named);
                return;
            }
            (&Method::POST, _) => self.uploads.lock().unwrap()[&decoded(path)].clone(),
            (&Method::PUT, "") => {
                let source = text(&seen.headers, "x-amz-copy-source");
                if !source.is_empty() && text(&named, "x-amz-tagging-directive") != "REPLACE" {
                    named.remove("x-amz-tagging");
                    let tags = self.of(source).remove("x-amz-tagging");
                    tags.map(|tags| named.insert("x-amz-tagging", tags));
                }
                named
            }
            _ => return,
        };
        self.objects.lock().unwrap().insert(decoded(path), stored);
    }
}
