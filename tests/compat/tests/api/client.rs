//! All that `mdadm_client` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use mdadm_client::{
    Address, BlockDevice, Device, Error, Extent, Result, array, cached, classic, nbd, volume,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::{implements, is, send};

mod array_error {
    use super::*;

    implements!(array::ArrayError: Send + Sync + Unpin + Debug + Clone + std::error::Error + Display);
    fn variants(it: array::ArrayError) {
        match it {
            array::ArrayError::NotCreated { volume, .. } => {
                is::<String>(volume);
            }
            array::ArrayError::Foreign { member, other, .. } => {
                is::<String>(member);
                is::<String>(other);
            }
            array::ArrayError::NamedTwice { first, second, .. } => {
                is::<String>(first);
                is::<String>(second);
            }
            array::ArrayError::Wiped { volume, member, .. } => {
                is::<String>(volume);
                is::<String>(member);
            }
            array::ArrayError::LabelDamaged { volume, member, .. } => {
                is::<String>(volume);
                is::<String>(member);
            }
            array::ArrayError::NewerVersion {
                member,
                found,
                known,
                ..
            } => {
                is::<String>(member);
                is::<u32>(found);
                is::<u32>(known);
            }
            array::ArrayError::TooSmall {
                member,
                size,
                needed,
                ..
            } => {
                is::<String>(member);
                is::<u64>(size);
                is::<u64>(needed);
            }
            array::ArrayError::Exists { volume, .. } => {
                is::<String>(volume);
            }
            array::ArrayError::HoldsData { member, what, .. } => {
                is::<String>(member);
                is::<String>(what);
            }
            array::ArrayError::Missing {
                volume,
                member,
                cause,
                ..
            } => {
                is::<String>(volume);
                is::<String>(member);
                is::<Option<Box<Error>>>(cause);
            }
            array::ArrayError::Incomplete {
                volume,
                member,
                blank,
                ..
            } => {
                is::<String>(volume);
                is::<String>(member);
                is::<bool>(blank);
            }
            array::ArrayError::Stale {
                member, current, ..
            } => {
                is::<String>(member);
                is::<String>(current);
            }
            array::ArrayError::Diverged {
                volume,
                first,
                second,
                ..
            } => {
                is::<String>(volume);
                is::<String>(first);
                is::<String>(second);
            }
            array::ArrayError::Replaced { member, array, .. } => {
                is::<String>(member);
                is::<String>(array);
            }
            array::ArrayError::WrongKind { volume, array, .. } => {
                is::<String>(volume);
                is::<String>(array);
            }
            array::ArrayError::LoneMember { member, array, .. } => {
                is::<String>(member);
                is::<String>(array);
            }
            array::ArrayError::TooMany { volume, most, .. } => {
                is::<String>(volume);
                is::<usize>(most);
            }
            array::ArrayError::TooFew { volume, .. } => {
                is::<String>(volume);
            }
            array::ArrayError::SizeIsFixed { member, size, .. } => {
                is::<String>(member);
                is::<u64>(size);
            }
            array::ArrayError::Unsettled { volume, member, .. } => {
                is::<String>(volume);
                is::<String>(member);
            }
            _ => {}
        }
    }
}

mod array_health {
    use super::*;

    implements!(array::Health: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Serialize + DeserializeOwned + Display);
    fn variants(it: array::Health) {
        match it {
            array::Health::Healthy => _ = array::Health::Healthy,
            array::Health::Degraded => _ = array::Health::Degraded,
            array::Health::Unavailable => _ = array::Health::Unavailable,
            _ => {}
        }
    }
}

mod array_member_state {
    use super::*;

    implements!(array::MemberState: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Serialize + DeserializeOwned + Display);
    fn variants(it: array::MemberState) {
        match it {
            array::MemberState::Current => _ = array::MemberState::Current,
            array::MemberState::Resyncing => _ = array::MemberState::Resyncing,
            array::MemberState::Stale => _ = array::MemberState::Stale,
            array::MemberState::Missing => _ = array::MemberState::Missing,
            array::MemberState::Wiped => _ = array::MemberState::Wiped,
            array::MemberState::Diverged => _ = array::MemberState::Diverged,
            array::MemberState::Foreign => _ = array::MemberState::Foreign,
            _ => {}
        }
    }
}

mod array_member_status {
    use super::*;

    implements!(array::MemberStatus: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + Serialize + DeserializeOwned);
    fn fields(
        array::MemberStatus {
            name,
            state,
            behind_bytes,
            problem,
            ..
        }: array::MemberStatus,
    ) {
        is::<String>(name);
        is::<array::MemberState>(state);
        is::<u64>(behind_bytes);
        is::<Option<String>>(problem);
    }
}

mod array_progress {
    use super::*;

    implements!(array::Progress: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq + Serialize + DeserializeOwned);
    fn fields(array::Progress { done, total, .. }: array::Progress) {
        is::<u64>(done);
        is::<u64>(total);
    }
}

mod array_status {
    use super::*;

    implements!(array::Status: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + Serialize + DeserializeOwned);
    fn fields(
        array::Status {
            name,
            kind,
            id,
            size,
            health,
            problem,
            writer,
            members,
            resync,
            copied_bytes,
            repaired_bytes,
            ..
        }: array::Status,
    ) {
        is::<String>(name);
        is::<Option<array::Kind>>(kind);
        is::<Option<String>>(id);
        is::<u64>(size);
        is::<array::Health>(health);
        is::<Option<String>>(problem);
        is::<Option<String>>(writer);
        is::<Vec<array::MemberStatus>>(members);
        is::<Option<array::Progress>>(resync);
        is::<u64>(copied_bytes);
        is::<u64>(repaired_bytes);
    }
}

mod array_kind {
    use super::*;

    implements!(array::Kind: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash + Serialize + DeserializeOwned + Display);
    fn variants(it: array::Kind) {
        match it {
            array::Kind::Linear => _ = array::Kind::Linear,
            array::Kind::Mirror => _ = array::Kind::Mirror,
            _ => {}
        }
    }
}

mod cached_cache_options {
    use super::*;

    implements!(cached::CacheOptions: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default);
    fn fields(
        cached::CacheOptions {
            block_size,
            write_back,
            max_dirty_age,
            max_dirty_bytes,
            ..
        }: cached::CacheOptions,
    ) {
        is::<std::num::NonZeroU32>(block_size);
        is::<bool>(write_back);
        is::<Duration>(max_dirty_age);
        is::<u64>(max_dirty_bytes);
    }
    fn with_write_back(it: cached::CacheOptions, write_back: bool) -> cached::CacheOptions {
        cached::CacheOptions::with_write_back(it, write_back)
    }
}

mod cached_device {
    use super::*;

    implements!(cached::CachedDevice: Send + Sync + Unpin + Clone);
    fn new(
        device: Device,
        pool: &buffer_cache::Pool,
        options: cached::CacheOptions,
    ) -> cached::CachedDevice {
        cached::CachedDevice::new(device, pool, options)
    }
    fn metadata(it: &cached::CachedDevice) -> Device {
        cached::CachedDevice::metadata(it)
    }
    fn content(it: &cached::CachedDevice) -> Device {
        cached::CachedDevice::content(it)
    }
    fn counters(it: &cached::CachedDevice) -> buffer_cache::Counters {
        cached::CachedDevice::counters(it)
    }
}

mod classic_error {
    use super::*;

    implements!(classic::ClassicError: Send + Sync + Unpin + Debug + Clone + std::error::Error + Display + From<Error>);
    fn variants(it: classic::ClassicError) {
        match it {
            classic::ClassicError::AlreadyMounted => _ = classic::ClassicError::AlreadyMounted,
            classic::ClassicError::NotMounted => _ = classic::ClassicError::NotMounted,
            classic::ClassicError::TooLong(value) => {
                _ = classic::ClassicError::TooLong(is::<usize>(value))
            }
            classic::ClassicError::NotPermitted => _ = classic::ClassicError::NotPermitted,
            classic::ClassicError::CacheSize(value) => {
                _ = classic::ClassicError::CacheSize(is::<usize>(value))
            }
            classic::ClassicError::Refused {
                server, command, ..
            } => {
                is::<String>(server);
                is::<jbod_protocol::classic::Command>(command);
            }
            classic::ClassicError::Volume(value) => {
                _ = classic::ClassicError::Volume(is::<Error>(value))
            }
            _ => {}
        }
    }
}

const _: usize = classic::MAX_TRANSFER;

mod classic_mdadm {
    use super::*;

    implements!(classic::Mdadm: Send + Sync + Unpin + Debug);
    async fn connect(
        server: &str,
        options: classic::ClassicOptions,
    ) -> std::result::Result<classic::Mdadm, classic::ClassicError> {
        send(classic::Mdadm::connect(server, options)).await
    }
    fn embedded(
        options: classic::ClassicOptions,
    ) -> std::result::Result<classic::Mdadm, classic::ClassicError> {
        classic::Mdadm::embedded(options)
    }
    async fn mount(it: &mut classic::Mdadm) -> std::result::Result<(), classic::ClassicError> {
        send(classic::Mdadm::mount(it)).await
    }
    async fn unmount(it: &mut classic::Mdadm) -> std::result::Result<(), classic::ClassicError> {
        send(classic::Mdadm::unmount(it)).await
    }
    async fn read(
        it: &mut classic::Mdadm,
        at: Address,
        buffer: &mut [u8],
    ) -> std::result::Result<(), classic::ClassicError> {
        send(classic::Mdadm::read(it, at, buffer)).await
    }
    async fn write(
        it: &mut classic::Mdadm,
        at: Address,
        data: &[u8],
    ) -> std::result::Result<(), classic::ClassicError> {
        send(classic::Mdadm::write(it, at, data)).await
    }
    fn permit_writes(it: &mut classic::Mdadm, permitted: bool) {
        classic::Mdadm::permit_writes(it, permitted)
    }
    async fn flush(it: &mut classic::Mdadm) -> std::result::Result<(), classic::ClassicError> {
        send(classic::Mdadm::flush(it)).await
    }
    async fn sign_all(
        it: &mut classic::Mdadm,
    ) -> std::result::Result<Vec<u8>, classic::ClassicError> {
        send(classic::Mdadm::sign_all(it)).await
    }
    fn usage(it: &classic::Mdadm) -> classic::Usage {
        classic::Mdadm::usage(it)
    }
}

mod classic_usage {
    use super::*;

    implements!(classic::Usage: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq);
    fn fields(
        classic::Usage {
            cost,
            look_ups,
            hits,
            ..
        }: classic::Usage,
    ) {
        is::<u64>(cost);
        is::<u64>(look_ups);
        is::<u64>(hits);
    }
}

const _: std::ops::RangeInclusive<usize> = classic::CACHE_ENTRIES;

mod classic_options {
    use super::*;

    implements!(classic::ClassicOptions: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Default);
    fn fields(
        classic::ClassicOptions {
            cache_entries,
            policy,
            write_back,
            pipeline,
            timeout,
            ..
        }: classic::ClassicOptions,
    ) {
        is::<Option<usize>>(cache_entries);
        is::<buffer_cache::Policy>(policy);
        is::<bool>(write_back);
        is::<bool>(pipeline);
        is::<Duration>(timeout);
    }
}

mod nbd_certificates {
    use super::*;

    implements!(nbd::Certificates: Send + Sync + Unpin + Clone + Debug);
    fn load(
        directory: impl AsRef<Path>,
    ) -> std::result::Result<nbd::Certificates, nbd::ExportError> {
        nbd::Certificates::load(directory)
    }
}

mod nbd_export_error {
    use super::*;

    implements!(nbd::ExportError: Send + Sync + Unpin + Debug + std::error::Error + Display);
    fn variants(it: nbd::ExportError) {
        match it {
            nbd::ExportError::Exposed { address, .. } => {
                is::<std::net::SocketAddr>(address);
            }
            nbd::ExportError::Name => _ = nbd::ExportError::Name,
            nbd::ExportError::Certificate { file, cause, .. } => {
                is::<PathBuf>(file);
                is::<String>(cause);
            }
            nbd::ExportError::Listener(value) => {
                _ = nbd::ExportError::Listener(is::<std::io::Error>(value))
            }
            nbd::ExportError::Flush(value) => _ = nbd::ExportError::Flush(is::<Error>(value)),
            _ => {}
        }
    }
}

mod nbd_options {
    use super::*;

    implements!(nbd::Options: Send + Sync + Unpin + Debug + Clone + Default);
    fn fields(
        nbd::Options {
            name,
            read_only,
            tls,
            insecure,
            ..
        }: nbd::Options,
    ) {
        is::<String>(name);
        is::<bool>(read_only);
        is::<Option<nbd::Certificates>>(tls);
        is::<bool>(insecure);
    }
    fn check(
        it: &nbd::Options,
        address: std::net::SocketAddr,
    ) -> std::result::Result<(), nbd::ExportError> {
        nbd::Options::check(it, address)
    }
}

async fn call_nbd_run(
    listener: TcpListener,
    device: Device,
    options: nbd::Options,
    shutdown: impl Future<Output = ()>,
) -> std::result::Result<(), nbd::ExportError> {
    nbd::run(listener, device, options, shutdown).await
}
const _: u16 = nbd::DEFAULT_PORT;
const _: fn(volume::Key) -> jbod_protocol::tls::Key = |it| it;
const _: fn(volume::KeyError) -> jbod_protocol::tls::KeyError = |it| it;

mod volume_create_options {
    use super::*;

    implements!(volume::CreateOptions: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Default);
    fn fields(volume::CreateOptions { size, force, .. }: volume::CreateOptions) {
        is::<Option<u64>>(size);
        is::<bool>(force);
    }
}

async fn call_volume_create(
    name: &volume::VolumeName,
    wanted: &volume::CreateOptions,
    options: &volume::Options,
) -> Result<u64> {
    send(volume::create(name, wanted, options)).await
}

mod volume_name_error {
    use super::*;

    implements!(volume::NameError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + std::error::Error + Display);
    fn variants(it: volume::NameError) {
        match it {
            volume::NameError::NotAVolume(value) => {
                _ = volume::NameError::NotAVolume(is::<String>(value))
            }
            volume::NameError::Malformed { name, flaw, .. } => {
                is::<String>(name);
                is::<&'static str>(flaw);
            }
            _ => {}
        }
    }
}

mod volume_name {
    use super::*;

    implements!(volume::VolumeName: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + Hash + FromStr<Err = volume::NameError> + Display);
    fn local_paths(it: &volume::VolumeName) -> impl Iterator<Item = &Path> {
        volume::VolumeName::local_paths(it)
    }
    fn absolute(it: &volume::VolumeName) -> volume::VolumeName {
        volume::VolumeName::absolute(it)
    }
}

mod volume_options {
    use super::*;

    implements!(volume::Options: Send + Sync + Unpin + Debug + Clone + Default);
    fn fields(
        volume::Options {
            timeout,
            degraded,
            read_only,
            create,
            key,
            for_export,
            ..
        }: volume::Options,
    ) {
        is::<Duration>(timeout);
        is::<bool>(degraded);
        is::<bool>(read_only);
        is::<Option<u64>>(create);
        is::<Option<jbod_protocol::tls::Key>>(key);
        is::<bool>(for_export);
    }
}

async fn call_volume_status(
    name: &volume::VolumeName,
    options: &volume::Options,
) -> Result<array::Status> {
    send(volume::status(name, options)).await
}
const _: u64 = volume::DEFAULT_SIZE;

mod volume_itself {
    use super::*;

    implements!(volume::Volume: Send + Sync + Unpin + Debug);
    fn device(it: &volume::Volume) -> Device {
        volume::Volume::device(it)
    }
    fn monitor(it: &volume::Volume) -> volume::Monitor {
        volume::Volume::monitor(it)
    }
}

mod volume_monitor {
    use super::*;

    implements!(volume::Monitor: Send + Sync + Unpin + Clone + Debug);
    fn status(it: &volume::Monitor) -> array::Status {
        volume::Monitor::status(it)
    }
}

async fn call_volume_open(
    name: &volume::VolumeName,
    options: &volume::Options,
) -> Result<volume::Volume> {
    send(volume::open(name, options)).await
}

mod address {
    use super::*;

    implements!(Address: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq + PartialOrd + Ord + Hash + std::ops::Add<u64, Output = Address> + Display);
    fn fields(Address(value): Address) {
        is::<u64>(value);
    }
    fn build(value: u64) -> Address {
        Address(value)
    }
}

fn alias_device(it: Device) -> Arc<dyn BlockDevice> {
    it
}

mod extent {
    use super::*;

    implements!(Extent: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash);
    fn fields(Extent { start, len }: Extent) {
        is::<Address>(start);
        is::<u64>(len);
    }
    fn build(start: Address, len: u64) -> Extent {
        Extent { start, len }
    }
    fn new(start: Address, len: u64) -> Extent {
        Extent::new(start, len)
    }
    fn end(it: Extent) -> Address {
        Extent::end(it)
    }
    fn check_within(it: Extent, size: u64) -> Result<()> {
        Extent::check_within(it, size)
    }
}

mod error {
    use super::*;

    implements!(Error: Send + Sync + Unpin + Debug + Clone + std::error::Error + Display + From<array::ArrayError> + From<jbod_protocol::tls::KeyError>);
    fn variants(it: Error) {
        match it {
            Error::OutOfRange { extent, size } => {
                _ = Error::OutOfRange {
                    extent: is::<Extent>(extent),
                    size: is::<u64>(size),
                }
            }
            Error::Damaged { device, extent } => {
                _ = Error::Damaged {
                    device: is::<String>(device),
                    extent: is::<Extent>(extent),
                }
            }
            Error::NoSpace { device } => {
                _ = Error::NoSpace {
                    device: is::<String>(device),
                }
            }
            Error::Unreachable {
                device,
                cause,
                advice,
            } => {
                _ = Error::Unreachable {
                    device: is::<String>(device),
                    cause: is::<Arc<std::io::Error>>(cause),
                    advice: is::<String>(advice),
                }
            }
            Error::Disconnected { device, cause } => {
                _ = Error::Disconnected {
                    device: is::<String>(device),
                    cause: is::<Arc<std::io::Error>>(cause),
                }
            }
            Error::Busy { device, holder } => {
                _ = Error::Busy {
                    device: is::<String>(device),
                    holder: is::<String>(holder),
                }
            }
            Error::Fenced { device } => {
                _ = Error::Fenced {
                    device: is::<String>(device),
                }
            }
            Error::Swapped { device } => {
                _ = Error::Swapped {
                    device: is::<String>(device),
                }
            }
            Error::WritesLost { device } => {
                _ = Error::WritesLost {
                    device: is::<String>(device),
                }
            }
            Error::ReadOnly { device } => {
                _ = Error::ReadOnly {
                    device: is::<String>(device),
                }
            }
            Error::Closed { device } => {
                _ = Error::Closed {
                    device: is::<String>(device),
                }
            }
            Error::BadAddress { device, fault, .. } => {
                is::<String>(device);
                is::<&'static str>(fault);
            }
            Error::ClassicOnly { device, .. } => {
                is::<String>(device);
            }
            Error::KeyRequired { device, .. } => {
                is::<String>(device);
            }
            Error::WrongKey { device, .. } => {
                is::<String>(device);
            }
            Error::Key(value) => _ = Error::Key(is::<Arc<jbod_protocol::tls::KeyError>>(value)),
            Error::Protocol { device, violation } => {
                _ = Error::Protocol {
                    device: is::<String>(device),
                    violation: is::<String>(violation),
                }
            }
            Error::Io { device, cause } => {
                _ = Error::Io {
                    device: is::<String>(device),
                    cause: is::<Arc<std::io::Error>>(cause),
                }
            }
            Error::Array(value) => _ = Error::Array(is::<array::ArrayError>(value)),
            _ => {}
        }
    }
}

fn alias_result<T, E>(it: Result<T, E>) -> std::result::Result<T, E> {
    it
}
