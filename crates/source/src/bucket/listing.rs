//! An open directory, which holds one page of the bucket's listing at a time.
//!
//! A cookie counts entries, so going back to an earlier page lists again from the start. Each name
//! shows once. A key that cannot be shown is left out, with a warning.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use super::lookup::check_name;
use super::nodes::parent_of;
use super::{Bucket, errno};
use crate::{Directory, Entry, Kind, Result, fingerprint};

const PAGE: usize = 1000;
const MOST_WARNED_KEYS: usize = 1 << 16;

pub(super) struct OpenDirectory {
    bucket: Arc<Bucket>,
    key: String,
    cursor: Mutex<Option<Cursor>>,
}

type Names = BTreeMap<String, Kind>;
/// Keys that are not shown, from the directory on, each with the reason.
type LeftOut = Vec<(String, &'static str)>;

const NO_NAME: &str =
    "its last part is empty, `.` or `..`, or has a control character or over 255 bytes";
const HIDDEN: &str = "a directory has the same name";
const MARKER: &str = "a key that ends in a slash is a directory, and has no content";

struct Cursor {
    /// The cookie of the first of `entries`.
    start: u64,
    entries: Vec<(String, Kind)>,
    /// What the bucket may not list yet. It is shown first.
    local: Names,
    /// Files that a directory of the same name on a later page would hide.
    undecided: Vec<String>,
    next: Next,
}

enum Next {
    First,
    From(String),
    End,
}

impl OpenDirectory {
    pub fn new(bucket: Arc<Bucket>, key: String) -> Self {
        let cursor = Mutex::new(None);
        Self {
            bucket,
            key,
            cursor,
        }
    }

    fn begin(&self) -> Cursor {
        let nodes = self.bucket.nodes.lock();
        let below = nodes.local(&self.key).map(|key| &key[self.key.len()..]);
        let local = names(below, &mut Vec::new());
        let dots = [".", ".."].map(|name| (name.to_owned(), Kind::Directory));
        Cursor {
            start: 0,
            entries: dots.into_iter().chain(local.clone()).collect(),
            local,
            undecided: Vec::new(),
            next: Next::First,
        }
    }

    /// Moves to the next page, and tells whether there was one. A failure changes nothing.
    async fn turn(&self, cursor: &mut Cursor) -> Result<bool> {
        let from = match &cursor.next {
            Next::First => None,
            Next::From(token) => Some(token.as_str()),
            Next::End => return Ok(false),
        };
        let page = self.bucket.s3.list(&self.key, from, PAGE).await;
        let page = page.map_err(errno)?;
        let below: Vec<_> = page.keys.iter().map(|key| &key[self.key.len()..]).collect();
        let mut left_out = cursor.take(&below, page.next);
        left_out.extend(page.marker_has_content.then(|| (String::new(), MARKER)));
        for (rest, reason) in left_out {
            self.warn(&format!("{}{rest}", self.key), reason);
        }
        let mut stat_ahead = self.bucket.stat_ahead.lock();
        for (name, _) in cursor
            .entries
            .iter()
            .filter(|(_, kind)| *kind == Kind::RegularFile)
        {
            stat_ahead.listed(format!("{}{name}", self.key).into());
        }
        Ok(true)
    }

    /// Once for each key, as far as memory allows.
    fn warn(&self, key: &str, reason: &str) {
        let mut warned = self.bucket.warned_keys.lock();
        if warned.len() == MOST_WARNED_KEYS {
            warned.clear();
        }
        if warned.insert(fingerprint(&[key.as_bytes()])) {
            drop(warned);
            tracing::warn!(
                "{key:?} is not shown, so a copy of its directory will lack it: {reason}; \
                 rename it with an S3 client"
            );
        }
    }

    fn entry(&self, name: &str, kind: Kind, next: u64) -> Entry {
        let key = match (name, kind) {
            (".", _) => self.key.clone(),
            ("..", _) => parent_of(&self.key).to_owned(),
            (_, Kind::Directory) => format!("{}{name}/", self.key),
            _ => format!("{}{name}", self.key),
        };
        Entry {
            name: name.into(),
            node: self.bucket.nodes.lock().number_of(&key),
            kind,
            next,
        }
    }
}

impl Cursor {
    fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }

    /// Replaces the entries with those of a page, whose keys are given from the directory on.
    fn take(&mut self, page: &[&str], next: Option<String>) -> LeftOut {
        let (undecided, mut left_out) = (std::mem::take(&mut self.undecided), Vec::new());
        let keys = undecided
            .iter()
            .map(String::as_str)
            .chain(page.iter().copied());
        let mut names = names(keys, &mut left_out);
        names.retain(|name, kind| {
            let may_be_hidden =
                |last: &&str| *kind != Kind::Directory && **last < *format!("{name}/");
            let waits = next.is_some() && page.last().is_some_and(may_be_hidden);
            self.undecided.extend(waits.then(|| name.clone()));
            let local = self.local.get(name);
            if !waits && *kind != Kind::Directory && local == Some(&Kind::Directory) {
                left_out.push((name.clone(), HIDDEN));
            }
            !waits && local.is_none()
        });
        self.start = self.end();
        self.entries = names.into_iter().collect();
        self.next = next.map_or(Next::End, Next::From);
        left_out
    }
}

/// The first part of each of these keys. A directory hides a file of its name.
fn names<'a>(keys: impl Iterator<Item = &'a str>, left_out: &mut LeftOut) -> Names {
    let mut names = Names::new();
    for key in keys.filter(|key| !key.is_empty()) {
        let directory = key.split_once('/').map(|(name, _)| name);
        let name = directory.unwrap_or(key);
        if check_name(name).is_err() {
            left_out.push((key.to_owned(), NO_NAME));
        } else if directory.is_some() {
            if names.insert(name.to_owned(), Kind::Directory) == Some(Kind::RegularFile) {
                left_out.push((name.to_owned(), HIDDEN));
            }
        } else {
            names.entry(name.to_owned()).or_insert(Kind::RegularFile);
        }
    }
    names
}

#[async_trait]
impl Directory for OpenDirectory {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let mut cursor = self.cursor.lock().await;
        cursor.take_if(|cursor| cookie == 0 || cookie < cursor.start);
        let cursor = cursor.get_or_insert_with(|| self.begin());
        while cookie >= cursor.end() {
            if !self.turn(cursor).await? {
                return Ok(Vec::new());
            }
        }
        let entries = &cursor.entries[(cookie - cursor.start) as usize..];
        let numbered = entries.iter().take(limit).zip(cookie + 1..);
        let entries = numbered.map(|((name, kind), next)| self.entry(name, *kind, next));
        Ok(entries.collect())
    }

    async fn sync(&self) -> Result<()> {
        self.bucket.save_closed(&self.key).await.map_err(errno)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_shows_once_wherever_the_pages_end() {
        let long = "n".repeat(256);
        let keys = [
            "", ".", "../", "/", "a", "a-b", "a.c/", "a/", "b", "b\n", "new", &long, "z",
        ];
        for size in 1..=keys.len() {
            let mut cursor = Cursor {
                start: 0,
                entries: Vec::new(),
                local: names(["new"].into_iter(), &mut Vec::new()),
                undecided: Vec::new(),
                next: Next::First,
            };
            let (mut pages, mut shown) = (keys.chunks(size).peekable(), Vec::new());
            let mut left_out = Vec::new();
            while let Some(page) = pages.next() {
                let next = pages.peek().map(|_| "token".to_owned());
                left_out.extend(cursor.take(page, next).into_iter().map(|(key, _)| key));
                let entries = cursor.entries.iter();
                shown.extend(entries.map(|(name, kind)| (name.clone(), *kind == Kind::Directory)));
            }
            assert_eq!(left_out, [".", "../", "/", "a", "b\n", &long]);
            shown.sort();
            let expected = [
                ("a", true),
                ("a-b", false),
                ("a.c", true),
                ("b", false),
                ("z", false),
            ];
            assert_eq!(
                shown,
                expected.map(|(n, d)| (n.to_owned(), d)),
                "pages of {size}"
            );
        }
    }
}
