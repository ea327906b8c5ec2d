//! All that `buffer_cache` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;

use buffer_cache::{
    Admission, Budget, Buffer, Buffers, Claim, Class, Counters, Fbr, Fraction, Key, Lookup, Policy,
    PolicyError, Pool, PoolFull, Replacement, Reservation, Wait,
};
use bytes::Bytes;

use crate::{implements, is};

mod fraction {
    use super::*;

    implements!(Fraction: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + PartialEq + Eq + PartialOrd + Ord + Hash + FromStr<Err = PolicyError> + Display + Debug);
    fn of(it: Fraction, whole: u64) -> u64 {
        Fraction::of(it, whole)
    }
}

mod fbr {
    use super::*;

    implements!(Fbr: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash + Default);
    fn new(old: Fraction, new: Fraction) -> std::result::Result<Fbr, PolicyError> {
        Fbr::new(old, new)
    }
    fn without_aging(it: Fbr) -> Fbr {
        Fbr::without_aging(it)
    }
}

mod policy {
    use super::*;

    implements!(Policy: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash + Default + FromStr<Err = PolicyError> + Display);
    fn variants(it: Policy) {
        match it {
            Policy::Lru => _ = Policy::Lru,
            Policy::Fifo => _ = Policy::Fifo,
            Policy::S3Fifo => _ = Policy::S3Fifo,
            Policy::Fbr(value) => _ = Policy::Fbr(is::<Fbr>(value)),
            _ => {}
        }
    }
}

mod policy_error {
    use super::*;

    implements!(PolicyError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + std::error::Error + Display);
    fn variants(it: PolicyError) {
        match it {
            PolicyError::Unknown(value) => _ = PolicyError::Unknown(is::<String>(value)),
            PolicyError::NotAFraction(value) => _ = PolicyError::NotAFraction(is::<String>(value)),
            PolicyError::Overlap(value0, value1) => {
                _ = PolicyError::Overlap(is::<Fraction>(value0), is::<Fraction>(value1))
            }
            _ => {}
        }
    }
}

mod admission {
    use super::*;

    implements!(Admission: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq);
    fn variants(it: Admission) {
        match it {
            Admission::Wanted => _ = Admission::Wanted,
            Admission::ReadAhead => _ = Admission::ReadAhead,
            Admission::DoNotKeep => _ = Admission::DoNotKeep,
            _ => {}
        }
    }
}

mod budget {
    use super::*;

    implements!(Budget: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Budget) {
        match it {
            Budget::Bytes(value) => _ = Budget::Bytes(is::<u64>(value)),
            Budget::Entries(value) => _ = Budget::Entries(is::<u64>(value)),
        }
    }
}

mod buffer {
    use super::*;

    implements!(Buffer: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + From<Vec<u8>> + From<Bytes>);
    fn shared(data: Bytes) -> Buffer {
        Buffer::shared(data)
    }
}

mod buffers {
    use super::*;

    implements!(Buffers: Send + Sync + Unpin + Clone + Debug);
    fn get(it: &Buffers, key: Key) -> Option<Bytes> {
        Buffers::get(it, key)
    }
    fn peek(it: &Buffers, key: Key) -> Option<Bytes> {
        Buffers::peek(it, key)
    }
    fn contains(it: &Buffers, key: Key) -> bool {
        Buffers::contains(it, key)
    }
    fn holds(it: &Buffers, object: u64) -> bool {
        Buffers::holds(it, object)
    }
    fn insert(it: &Buffers, key: Key, data: impl Into<Buffer>) {
        Buffers::insert(it, key, data)
    }
    fn insert_as(it: &Buffers, key: Key, data: impl Into<Buffer>, admission: Admission) {
        Buffers::insert_as(it, key, data, admission)
    }
    fn patch(it: &Buffers, key: Key, offset: usize, data: &[u8]) -> bool {
        Buffers::patch(it, key, offset, data)
    }
    fn do_not_keep(it: &Buffers, key: Key) {
        Buffers::do_not_keep(it, key)
    }
    fn keep(it: &Buffers, key: Key) {
        Buffers::keep(it, key)
    }
    fn remove(it: &Buffers, key: Key) {
        Buffers::remove(it, key)
    }
    fn remove_blocks(it: &Buffers, object: u64, blocks: impl std::ops::RangeBounds<u64>) {
        Buffers::remove_blocks(it, object, blocks)
    }
    fn invalidate(it: &Buffers) {
        Buffers::invalidate(it)
    }
    fn counters(it: &Buffers) -> Counters {
        Buffers::counters(it)
    }
    fn lookup(it: &Buffers, key: Key) -> Lookup {
        Buffers::lookup(it, key)
    }
    fn claim(it: &Buffers, key: Key) -> Option<Claim> {
        Buffers::claim(it, key)
    }
    async fn get_or_load<T: Into<Buffer>, E>(
        it: &Buffers,
        key: Key,
        load: impl Future<Output = std::result::Result<T, E>>,
    ) -> std::result::Result<Bytes, E> {
        Buffers::get_or_load(it, key, load).await
    }
    fn reserve(it: &Buffers, len: usize) -> std::result::Result<Reservation, PoolFull> {
        Buffers::reserve(it, len)
    }
    fn count_write_back(it: &Buffers) {
        Buffers::count_write_back(it)
    }
}

mod claim {
    use super::*;

    implements!(Claim: Send + Sync + Unpin + Debug);
    fn key(it: &Claim) -> Key {
        Claim::key(it)
    }
    fn fill(it: Claim, data: impl Into<Buffer>) -> Bytes {
        Claim::fill(it, data)
    }
    fn fill_as(it: Claim, data: impl Into<Buffer>, admission: Admission) -> Bytes {
        Claim::fill_as(it, data, admission)
    }
}

mod class {
    use super::*;

    implements!(Class: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Class) {
        match it {
            Class::Content => _ = Class::Content,
            Class::Metadata => _ = Class::Metadata,
            _ => {}
        }
    }
}

mod counters {
    use super::*;

    implements!(Counters: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq);
    fn fields(
        Counters {
            hits,
            misses,
            loads,
            write_backs,
            evictions,
            buffers,
            bytes_held,
            bytes_dirty,
            ..
        }: Counters,
    ) {
        is::<u64>(hits);
        is::<u64>(misses);
        is::<u64>(loads);
        is::<u64>(write_backs);
        is::<u64>(evictions);
        is::<u64>(buffers);
        is::<u64>(bytes_held);
        is::<u64>(bytes_dirty);
    }
}

mod key {
    use super::*;

    implements!(Key: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + PartialOrd + Ord + Hash);
    fn fields(Key { object, block }: Key) {
        is::<u64>(object);
        is::<u64>(block);
    }
    fn build(object: u64, block: u64) -> Key {
        Key { object, block }
    }
    fn new(object: u64, block: u64) -> Key {
        Key::new(object, block)
    }
}

mod lookup {
    use super::*;

    implements!(Lookup: Send + Sync + Unpin + Debug);
    fn variants(it: Lookup) {
        match it {
            Lookup::Hit(value) => _ = Lookup::Hit(is::<Bytes>(value)),
            Lookup::Miss(value) => _ = Lookup::Miss(is::<Claim>(value)),
            Lookup::Loading(value) => _ = Lookup::Loading(is::<Wait>(value)),
        }
    }
}

mod pool {
    use super::*;

    implements!(Pool: Send + Sync + Unpin + Clone + Debug);
    fn new(budget: Budget, policy: Policy) -> Pool {
        Pool::new(budget, policy)
    }
    fn attach(it: &Pool, class: Class) -> Buffers {
        Pool::attach(it, class)
    }
    fn budget(it: &Pool) -> Budget {
        Pool::budget(it)
    }
    fn policy(it: &Pool) -> Policy {
        Pool::policy(it)
    }
    fn used(it: &Pool) -> u64 {
        Pool::used(it)
    }
}

mod pool_full {
    use super::*;

    implements!(PoolFull: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + std::error::Error + Display);
}

mod reservation {
    use super::*;

    implements!(Reservation: Send + Sync + Unpin + Debug);
}

mod wait {
    use super::*;

    implements!(Wait: Send + Sync + Unpin + Debug + Future<Output = Option<Bytes>>);
}

mod replacement {
    use super::*;

    implements!(Replacement<u64>: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug);
    fn new<K: Hash + Eq + Clone>(
        policy: Policy,
        capacity: std::num::NonZeroUsize,
    ) -> Replacement<K> {
        Replacement::new(policy, capacity)
    }
    fn len<K: Hash + Eq + Clone>(it: &Replacement<K>) -> usize {
        Replacement::len(it)
    }
    fn is_empty<K: Hash + Eq + Clone>(it: &Replacement<K>) -> bool {
        Replacement::is_empty(it)
    }
    fn contains<K: Hash + Eq + Clone>(it: &Replacement<K>, key: &K) -> bool {
        Replacement::contains(it, key)
    }
    fn touch<K: Hash + Eq + Clone>(it: &mut Replacement<K>, key: &K) -> bool {
        Replacement::touch(it, key)
    }
    fn insert<K: Hash + Eq + Clone>(it: &mut Replacement<K>, key: K) -> Option<K> {
        Replacement::insert(it, key)
    }
    fn remove<K: Hash + Eq + Clone>(it: &mut Replacement<K>, key: &K) -> bool {
        Replacement::remove(it, key)
    }
    fn evict<K: Hash + Eq + Clone>(it: &mut Replacement<K>) -> Option<K> {
        Replacement::evict(it)
    }
}
