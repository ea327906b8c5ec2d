//! Counts what a store may charge for. Every attempt counts, also one that fails.

use http::Method;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The requests that have been sent to a bucket.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requests {
    /// Those that read or describe an object.
    pub get: u64,
    /// Those that store one.
    pub put: u64,
    /// Pages of listings.
    pub list: u64,
    /// Those that delete, one object or many.
    pub delete: u64,
    /// The bytes of their bodies.
    pub sent_bytes: u64,
    /// The bytes of their answers' bodies.
    pub received_bytes: u64,
}

impl Requests {
    /// Of every kind.
    pub fn total(&self) -> u64 {
        self.get + self.put + self.list + self.delete
    }
}

#[derive(Default)]
pub(super) struct Counts(Mutex<Requests>);

impl Counts {
    /// `target` is what follows the bucket's URL.
    pub fn request(&self, method: &Method, target: &str, sent: usize) {
        let mut counts = self.0.lock();
        match (method, target.starts_with('?')) {
            (&Method::GET, true) => counts.list += 1,
            (&Method::GET | &Method::HEAD, _) => counts.get += 1,
            (&Method::DELETE, _) | (&Method::POST, true) => counts.delete += 1,
            _ => counts.put += 1,
        }
        counts.sent_bytes += sent as u64;
    }

    pub fn received(&self, bytes: usize) {
        self.0.lock().received_bytes += bytes as u64;
    }

    pub fn get(&self) -> Requests {
        *self.0.lock()
    }
}
