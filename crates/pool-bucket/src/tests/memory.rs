//! A store that honours conditions, and clients whose requests can fail or come late.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_s3::plain::{Entry, Text};
use jbod_s3::{ObjectError, Requests, Result, replaced};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::store::Store;

/// Small, so that listings have several pages.
const PAGE: usize = 50;

#[derive(Clone)]
pub struct Object {
    pub data: Bytes,
    etag: String,
    stored: Instant,
}

#[derive(Default)]
pub struct Objects {
    pub all: Mutex<BTreeMap<String, Object>>,
    pub ignores_conditions: AtomicBool,
    versions: AtomicU64,
}

impl Objects {
    pub fn put(&self, key: &str, data: Bytes) -> String {
        let etag = self.versions.fetch_add(1, SeqCst).to_string();
        let object = Object {
            data,
            etag: etag.clone(),
            stored: Instant::now(),
        };
        self.all.lock().insert(key.into(), object);
        etag
    }

    pub fn keys(&self) -> Vec<String> {
        self.all.lock().keys().cloned().collect()
    }

    pub fn bytes(&self) -> u64 {
        self.all
            .lock()
            .values()
            .map(|it| it.data.len() as u64)
            .sum()
    }
}

#[derive(Clone, Copy)]
pub enum Fate {
    /// It is carried out after so many milliseconds, even if its sender has gone.
    After(u64),
    /// It fails at once, and is carried out after so many all the same.
    Unheard(u64),
    /// It is carried out, and then repeated.
    Twice,
    Lost,
}

/// Is given `get`, `put`, `head`, `list` or `delete`.
type Plan = Box<dyn FnMut(&str) -> Fate + Send>;

pub struct Client {
    objects: Arc<Objects>,
    plan: Mutex<Plan>,
    requests: Mutex<Requests>,
}

impl Client {
    pub fn new(objects: Arc<Objects>) -> Self {
        Self {
            objects,
            plan: Mutex::new(Box::new(|_| Fate::After(10))),
            requests: Mutex::default(),
        }
    }

    pub fn plan(&self, plan: impl FnMut(&str) -> Fate + Send + 'static) {
        *self.plan.lock() = Box::new(plan);
    }

    async fn send<T: Send + 'static>(
        &self,
        kind: &str,
        act: impl Fn(&Objects) -> T + Send + 'static,
    ) -> Result<T> {
        match (kind, &mut *self.requests.lock()) {
            ("get", requests) => requests.get += 1,
            ("list", requests) => requests.list += 1,
            ("delete", requests) => requests.delete += 1,
            (_, requests) => requests.put += 1,
        }
        let (fate, objects) = (self.plan.lock()(kind), self.objects.clone());
        let lost = ObjectError::Unreachable {
            endpoint: "the store".into(),
            cause: "lost".into(),
        };
        let delay = match fate {
            Fate::After(delay) | Fate::Unheard(delay) => delay,
            Fate::Twice => return Ok((act(&objects), act(&objects)).1),
            Fate::Lost => return Err(lost),
        };
        let done = tokio::spawn(async move {
            sleep(Duration::from_millis(delay)).await;
            act(&objects)
        });
        match fate {
            Fate::Unheard(_) => Err(lost),
            _ => Ok(done.await.unwrap()),
        }
    }
}

#[async_trait]
impl Store for Client {
    async fn get_text(&self, key: &str) -> Result<Option<Text>> {
        let key = key.to_owned();
        let found = self
            .send("get", move |it| it.all.lock().get(&key).cloned())
            .await?;
        Ok(found.map(|it| Text {
            text: String::from_utf8_lossy(&it.data).into(),
            etag: it.etag,
            age: it.stored.elapsed(),
        }))
    }

    async fn get_range(&self, entry: Entry, offset: u64, len: usize) -> Result<Bytes> {
        self.requests.lock().received_bytes += len as u64;
        let found = self
            .send("get", move |it| it.all.lock().get(&entry.key).cloned())
            .await?;
        Ok(found
            .ok_or_else(|| replaced("it"))?
            .data
            .slice(offset as usize..offset as usize + len))
    }

    async fn put_plain(&self, key: &str, bytes: Bytes) -> Result<String> {
        self.requests.lock().sent_bytes += bytes.len() as u64;
        let key = key.to_owned();
        self.send("put", move |it| it.put(&key, bytes.clone()))
            .await
    }

    async fn put_if(&self, key: &str, text: &str, etag: Option<&str>) -> Result<Option<String>> {
        let (key, text, etag) = (key.to_owned(), text.to_owned(), etag.map(str::to_owned));
        self.send("head", move |it| {
            let holds = it.all.lock().get(&key).map(|it| &it.etag) == etag.as_ref();
            (holds || it.ignores_conditions.load(SeqCst)).then(|| it.put(&key, text.clone().into()))
        })
        .await
    }

    async fn list_deep(
        &self,
        under: &str,
        from: Option<&str>,
    ) -> Result<(Vec<Entry>, Option<String>)> {
        let (under, from) = (under.to_owned(), from.unwrap_or_default().to_owned());
        self.send("list", move |it| {
            let all = it.all.lock();
            let mut rest = all
                .range(from.clone()..)
                .filter(|(key, _)| key.starts_with(&under));
            let page = rest.by_ref().take(PAGE).map(|(key, it)| Entry {
                key: key.clone(),
                size: it.data.len() as u64,
                etag: it.etag.clone(),
            });
            (page.collect(), rest.next().map(|(key, _)| key.clone()))
        })
        .await
    }

    async fn delete_many(&self, keys: &[String]) -> Result<()> {
        let keys = keys.to_vec();
        self.send("delete", move |it| {
            it.all.lock().retain(|key, _| !keys.contains(key))
        })
        .await
    }

    fn requests(&self) -> Requests {
        *self.requests.lock()
    }
}
