//! An open directory, which holds one page of the bucket's listing at a time.
//!
//! A cookie counts entries, so going back to an earlier page lists again from the start. Each name
//! shows once, and a key that cannot be a name is left out.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use super::lookup::check_name;
use super::nodes::parent_of;
use super::{Bucket, errno};
use crate::source::{Directory, Entry, Kind, Result};

const PAGE: usize = 1000;

pub(super) struct OpenDirectory {
    bucket: Arc<Bucket>,
    key: String,
    cursor: Mutex<Option<Cursor>>,
}

type Names = BTreeMap<String, Kind>;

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
        let local = names(below);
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
        cursor.take(&below, page.next);
        let mut foresight = self.bucket.foresight.lock();
        for (name, _) in cursor
            .entries
            .iter()
            .filter(|(_, kind)| *kind == Kind::RegularFile)
        {
            foresight.listed(format!("{}{name}", self.key).into());
        }
        Ok(true)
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
    fn take(&mut self, page: &[&str], next: Option<String>) {
        let undecided = std::mem::take(&mut self.undecided);
        let mut names = names(
            undecided
                .iter()
                .map(String::as_str)
                .chain(page.iter().copied()),
        );
        names.retain(|name, kind| {
            let may_be_hidden =
                |last: &&str| *kind != Kind::Directory && **last < *format!("{name}/");
            let waits = next.is_some() && page.last().is_some_and(may_be_hidden);
            self.undecided.extend(waits.then(|| name.clone()));
            !waits && !self.local.contains_key(name)
        });
        self.start = self.end();
        self.entries = names.into_iter().collect();
        self.next = next.map_or(Next::End, Next::From);
    }
}

/// The first part of each of these keys. A directory hides a file of its name.
fn names<'a>(keys: impl Iterator<Item = &'a str>) -> Names {
    let mut names = Names::new();
    for key in keys.filter(|key| !key.is_empty()) {
        let directory = key.split_once('/').map(|(name, _)| name);
        let name = directory.unwrap_or(key);
        if check_name(name).is_err() {
            tracing::info!("{key:?} cannot be the name of a file, so it is not shown");
        } else if directory.is_some() {
            names.insert(name.to_owned(), Kind::Directory);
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
                local: names(["new"].into_iter()),
                undecided: Vec::new(),
                next: Next::First,
            };
            let (mut pages, mut shown) = (keys.chunks(size).peekable(), Vec::new());
            while let Some(page) = pages.next() {
                cursor.take(page, pages.peek().map(|_| "token".to_owned()));
                let entries = cursor.entries.iter();
                shown.extend(entries.map(|(name, kind)| (name.clone(), *kind == Kind::Directory)));
            }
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
