//! All that the cache keeps in memory, under one lock.

use super::health::Health;
use super::map::Map;
use super::queue::Queue;

pub struct State {
    pub map: Map,
    pub queue: Queue,
    pub health: Health,
    pub closing: bool,
}
