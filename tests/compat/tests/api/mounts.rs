//! All that `cachefs` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use cachefs::{
    Error, MemoryStats, Mount, MountOptions, Mounter, OperationStats, Result, SourceName,
    SourceStats, Stats, TierStats, objects, sync_and_unmount,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::{implements, is, send};

mod objects_itself {
    use super::*;

    implements!(objects::Objects: Send + Sync + Unpin + Debug);
    fn in_memory(pool: &buffer_cache::Pool) -> objects::Objects {
        objects::Objects::in_memory(pool)
    }
    async fn connect(
        name: &objects::BucketName,
        options: &objects::S3Options,
        pool: &buffer_cache::Pool,
    ) -> std::result::Result<objects::Objects, objects::ObjectError> {
        send(objects::Objects::connect(name, options, pool)).await
    }
    fn with_ttl(it: objects::Objects, ttl: Duration) -> objects::Objects {
        objects::Objects::with_ttl(it, ttl)
    }
    async fn add(
        it: &objects::Objects,
        name: &str,
        content: &[u8],
    ) -> std::result::Result<(), objects::ObjectError> {
        send(objects::Objects::add(it, name, content)).await
    }
    async fn add_from(
        it: &objects::Objects,
        name: &str,
        size: u64,
        content: impl tokio::io::AsyncRead + Send + Unpin,
    ) -> std::result::Result<(), objects::ObjectError> {
        objects::Objects::add_from(it, name, size, content).await
    }
    async fn size(
        it: &objects::Objects,
        name: &str,
    ) -> std::result::Result<u64, objects::ObjectError> {
        send(objects::Objects::size(it, name)).await
    }
    async fn read(
        it: &objects::Objects,
        name: &str,
        range: Range<u64>,
    ) -> std::result::Result<Bytes, objects::ObjectError> {
        send(objects::Objects::read(it, name, range)).await
    }
    async fn write(
        it: &objects::Objects,
        name: &str,
        offset: u64,
        data: &[u8],
    ) -> std::result::Result<(), objects::ObjectError> {
        send(objects::Objects::write(it, name, offset, data)).await
    }
    async fn delete(
        it: &objects::Objects,
        name: &str,
    ) -> std::result::Result<(), objects::ObjectError> {
        send(objects::Objects::delete(it, name)).await
    }
    fn counters(it: &objects::Objects) -> buffer_cache::Counters {
        objects::Objects::counters(it)
    }
}

mod objects_object_error {
    use super::*;

    implements!(objects::ObjectError: Send + Sync + Unpin + Debug + std::error::Error + Display);
    fn variants(it: objects::ObjectError) {
        match it {
            objects::ObjectError::BadBucket { text, cause, .. } => {
                is::<String>(text);
                is::<&'static str>(cause);
            }
            objects::ObjectError::BadName { name, cause, .. } => {
                is::<String>(name);
                is::<&'static str>(cause);
            }
            objects::ObjectError::NoKeys { variable, .. } => {
                is::<&'static str>(variable);
            }
            objects::ObjectError::Setting {
                variable, cause, ..
            } => {
                is::<&'static str>(variable);
                is::<String>(cause);
            }
            objects::ObjectError::NoBucket {
                bucket, endpoint, ..
            } => {
                is::<String>(bucket);
                is::<String>(endpoint);
            }
            objects::ObjectError::WrongRegion { bucket, region, .. } => {
                is::<String>(bucket);
                is::<String>(region);
            }
            objects::ObjectError::Unreachable {
                endpoint, cause, ..
            } => {
                is::<String>(endpoint);
                is::<String>(cause);
            }
            objects::ObjectError::Untrusted {
                endpoint, cause, ..
            } => {
                is::<String>(endpoint);
                is::<String>(cause);
            }
            objects::ObjectError::Denied { name, cause, .. } => {
                is::<String>(name);
                is::<String>(cause);
            }
            objects::ObjectError::NotFound { name, .. } => {
                is::<String>(name);
            }
            objects::ObjectError::OutOfRange {
                name, range, size, ..
            } => {
                is::<String>(name);
                is::<Range<u64>>(range);
                is::<u64>(size);
            }
            objects::ObjectError::TooLarge { name, .. } => {
                is::<String>(name);
            }
            objects::ObjectError::Replaced { name, .. } => {
                is::<String>(name);
            }
            objects::ObjectError::Request { name, cause, .. } => {
                is::<String>(name);
                is::<String>(cause);
            }
            objects::ObjectError::Content { name, cause, .. } => {
                is::<String>(name);
                is::<std::io::Error>(cause);
            }
            objects::ObjectError::Staging { path, cause, .. } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
            }
            objects::ObjectError::NotUploaded { files, first, .. } => {
                is::<usize>(files);
                is::<Box<objects::ObjectError>>(first);
            }
            _ => {}
        }
    }
}

mod objects_bucket_name {
    use super::*;

    implements!(objects::BucketName: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + FromStr<Err = objects::ObjectError> + Display);
}

mod objects_keys {
    use super::*;

    implements!(objects::Keys: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug);
    fn new(
        id: impl Into<String>,
        secret: impl Into<String>,
        token: Option<String>,
    ) -> objects::Keys {
        objects::Keys::new(id, secret, token)
    }
}

mod objects_s3_options {
    use super::*;

    implements!(objects::S3Options: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone);
    fn fields(
        objects::S3Options {
            keys,
            endpoint,
            region,
            ca_bundle,
            conditional_writes,
            timeout,
            ..
        }: objects::S3Options,
    ) {
        is::<Option<objects::Keys>>(keys);
        is::<Option<String>>(endpoint);
        is::<String>(region);
        is::<Option<PathBuf>>(ca_bundle);
        is::<bool>(conditional_writes);
        is::<Duration>(timeout);
    }
    fn new(keys: Option<objects::Keys>) -> objects::S3Options {
        objects::S3Options::new(keys)
    }
    fn from_env() -> std::result::Result<objects::S3Options, objects::ObjectError> {
        objects::S3Options::from_env()
    }
    fn anonymous_from_env() -> std::result::Result<objects::S3Options, objects::ObjectError> {
        objects::S3Options::anonymous_from_env()
    }
}

mod error {
    use super::*;

    implements!(Error: Send + Sync + Unpin + Debug + std::error::Error + Display + From<mdadm_client::volume::NameError> + From<blockfs::Error> + From<objects::ObjectError> + From<mdadm_client::Error>);
    fn variants(it: Error) {
        match it {
            Error::MountPoint { path, cause, .. } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
            }
            Error::AlreadyMounted { path, .. } => {
                is::<PathBuf>(path);
            }
            Error::NotMounted { path, .. } => {
                is::<PathBuf>(path);
            }
            Error::Mount {
                path,
                cause,
                advice,
                ..
            } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
                is::<&'static str>(advice);
            }
            Error::Unmount {
                path,
                cause,
                advice,
                ..
            } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
                is::<&'static str>(advice);
            }
            Error::Unclean { path, cause, .. } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
            }
            Error::NotOwner { path, owner, .. } => {
                is::<PathBuf>(path);
                is::<u32>(owner);
            }
            Error::NoAnswer { path, cause, .. } => {
                is::<PathBuf>(path);
                is::<std::io::Error>(cause);
            }
            Error::Foreign { volume, .. } => {
                is::<String>(volume);
            }
            Error::Formatted { volume, .. } => {
                is::<String>(volume);
            }
            Error::Blank { volume, .. } => {
                is::<String>(volume);
            }
            Error::WouldHide { point, hidden, .. } => {
                is::<PathBuf>(point);
                is::<PathBuf>(hidden);
            }
            Error::Name(value) => _ = Error::Name(is::<mdadm_client::volume::NameError>(value)),
            Error::FileSystem(value) => _ = Error::FileSystem(is::<blockfs::Error>(value)),
            Error::Directory(value) => {
                _ = Error::Directory(is::<Box<dyn std::error::Error + Send + Sync>>(value))
            }
            Error::DiskCache(value) => {
                _ = Error::DiskCache(is::<Box<dyn std::error::Error + Send + Sync>>(value))
            }
            Error::Bucket(value) => _ = Error::Bucket(is::<objects::ObjectError>(value)),
            Error::Volume(value) => _ = Error::Volume(is::<mdadm_client::Error>(value)),
            _ => {}
        }
    }
}

fn alias_result<T, E>(it: Result<T, E>) -> std::result::Result<T, E> {
    it
}

mod mount {
    use super::*;

    implements!(Mount: Send + Sync + Unpin);
    async fn serve_until(it: Mount, stop: impl Future<Output = ()>) -> Result<()> {
        Mount::serve_until(it, stop).await
    }
}

fn call_sync_and_unmount(path: &Path) -> Result<()> {
    sync_and_unmount(path)
}

mod mounter {
    use super::*;

    implements!(Mounter: Send + Sync + Unpin + Clone + Debug);
    fn new(options: MountOptions) -> Mounter {
        Mounter::new(options)
    }
    async fn mount(it: &Mounter, name: &SourceName, point: &Path) -> Result<Mount> {
        send(Mounter::mount(it, name, point)).await
    }
    fn stats(it: &Mounter) -> Stats {
        Mounter::stats(it)
    }
    async fn serve_metrics(it: Mounter, listener: TcpListener) -> std::convert::Infallible {
        send(Mounter::serve_metrics(it, listener)).await
    }
    async fn close(it: &Mounter) {
        send(Mounter::close(it)).await
    }
}

mod mount_options {
    use super::*;

    implements!(MountOptions: Send + Sync + Unpin + Debug + Clone + Default);
    fn fields(
        MountOptions {
            cache_size,
            policy,
            block_size,
            cache_dir,
            cache_dir_size,
            attribute_ttl,
            write_back,
            read_only,
            allow_other,
            s3,
            volume,
            ..
        }: MountOptions,
    ) {
        is::<u64>(cache_size);
        is::<Option<buffer_cache::Policy>>(policy);
        is::<Option<usize>>(block_size);
        is::<Option<PathBuf>>(cache_dir);
        is::<u64>(cache_dir_size);
        is::<Duration>(attribute_ttl);
        is::<bool>(write_back);
        is::<bool>(read_only);
        is::<bool>(allow_other);
        is::<Option<objects::S3Options>>(s3);
        is::<mdadm_client::volume::Options>(volume);
    }
}

mod source_name {
    use super::*;

    implements!(SourceName: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + FromStr<Err = Error> + Display);
    fn variants(it: SourceName) {
        match it {
            SourceName::Volume(value) => {
                _ = SourceName::Volume(is::<mdadm_client::volume::VolumeName>(value))
            }
            SourceName::Directory(value) => _ = SourceName::Directory(is::<PathBuf>(value)),
            SourceName::Bucket(value) => _ = SourceName::Bucket(is::<objects::BucketName>(value)),
            _ => {}
        }
    }
}

mod memory_stats {
    use super::*;

    implements!(MemoryStats: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Serialize + DeserializeOwned);
    fn fields(
        MemoryStats {
            policy,
            budget_bytes,
            used_bytes,
            ..
        }: MemoryStats,
    ) {
        is::<String>(policy);
        is::<u64>(budget_bytes);
        is::<u64>(used_bytes);
    }
}

mod operation_stats {
    use super::*;

    implements!(OperationStats: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Serialize + DeserializeOwned);
    fn fields(
        OperationStats {
            operation,
            calls,
            errors,
            bytes,
            seconds,
            within_seconds,
            ..
        }: OperationStats,
    ) {
        is::<String>(operation);
        is::<u64>(calls);
        is::<u64>(errors);
        is::<u64>(bytes);
        is::<f64>(seconds);
        is::<Vec<(f64, u64)>>(within_seconds);
    }
}

mod source_stats {
    use super::*;

    implements!(SourceStats: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Serialize + DeserializeOwned);
    fn fields(
        SourceStats {
            source,
            mount_point,
            tiers,
            operations,
            volume,
            ..
        }: SourceStats,
    ) {
        is::<String>(source);
        is::<String>(mount_point);
        is::<Vec<TierStats>>(tiers);
        is::<Vec<OperationStats>>(operations);
        is::<Option<mdadm_client::array::Status>>(volume);
    }
}

mod stats {
    use super::*;

    implements!(Stats: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Serialize + DeserializeOwned);
    fn fields(
        Stats {
            uptime_seconds,
            memory,
            sources,
            ..
        }: Stats,
    ) {
        is::<f64>(uptime_seconds);
        is::<MemoryStats>(memory);
        is::<Vec<SourceStats>>(sources);
    }
    fn of_mount(mount_point: &Path) -> Result<Stats> {
        Stats::of_mount(mount_point)
    }
}

mod tier_stats {
    use super::*;

    implements!(TierStats: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Serialize + DeserializeOwned);
    fn fields(
        TierStats {
            tier,
            hits,
            misses,
            loads,
            write_backs,
            evictions,
            held_bytes,
            dirty_bytes,
            ..
        }: TierStats,
    ) {
        is::<String>(tier);
        is::<u64>(hits);
        is::<u64>(misses);
        is::<u64>(loads);
        is::<u64>(write_backs);
        is::<u64>(evictions);
        is::<u64>(held_bytes);
        is::<u64>(dirty_bytes);
    }
}
