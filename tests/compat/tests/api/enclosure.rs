//! All that `jbod_enclosure` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jbod_enclosure::{
    ClassicSession, Enclosure, Error, Geometry, Latency, LatencyError, Observer, OpenOptions,
    SizeError, Status, Writer, format_size, parse_size, process_name,
};

use crate::{implements, is, send};

mod classic_session {
    use super::*;

    implements!(ClassicSession: Send + Sync + Unpin);
    fn new(enclosure: Enclosure, holder: impl Into<String>) -> ClassicSession {
        ClassicSession::new(enclosure, holder)
    }
    fn is_mounted(it: &ClassicSession) -> bool {
        ClassicSession::is_mounted(it)
    }
    async fn execute(
        it: &mut ClassicSession,
        request: &jbod_protocol::classic::Packet,
    ) -> jbod_protocol::classic::Packet {
        send(ClassicSession::execute(it, request)).await
    }
}

mod open_options {
    use super::*;

    implements!(OpenOptions: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Default);
    fn fields(
        OpenOptions {
            create,
            disks,
            disk_size,
            ..
        }: OpenOptions,
    ) {
        is::<Option<Geometry>>(create);
        is::<Option<u32>>(disks);
        is::<Option<u64>>(disk_size);
    }
}

fn call_process_name() -> String {
    process_name()
}

mod enclosure_itself {
    use super::*;

    implements!(Enclosure: Send + Sync + Unpin + Clone);
    fn scratch(geometry: Geometry) -> Enclosure {
        Enclosure::scratch(geometry)
    }
    async fn open(
        directory: impl Into<PathBuf>,
        options: &OpenOptions,
    ) -> std::result::Result<Enclosure, Error> {
        Enclosure::open(directory, options).await
    }
    fn with_lease(it: Enclosure, lease: Duration) -> Enclosure {
        Enclosure::with_lease(it, lease)
    }
    fn with_latency(it: Enclosure, latency: Latency) -> Enclosure {
        Enclosure::with_latency(it, latency)
    }
    fn geometry(it: &Enclosure) -> Geometry {
        Enclosure::geometry(it)
    }
    fn identity(it: &Enclosure) -> u128 {
        Enclosure::identity(it)
    }
    fn is_persistent(it: &Enclosure) -> bool {
        Enclosure::is_persistent(it)
    }
    fn lease(it: &Enclosure) -> Duration {
        Enclosure::lease(it)
    }
    fn status(it: &Enclosure) -> Status {
        Enclosure::status(it)
    }
    async fn read(it: &Enclosure, at: u64, len: usize) -> std::result::Result<Bytes, Error> {
        send(Enclosure::read(it, at, len)).await
    }
    async fn next_data(
        it: &Enclosure,
        at: u64,
        len: u64,
    ) -> std::result::Result<Option<Range<u64>>, Error> {
        send(Enclosure::next_data(it, at, len)).await
    }
    async fn acquire(
        it: &Enclosure,
        holder: &str,
        resume: Option<std::num::NonZeroU64>,
    ) -> std::result::Result<Writer, Error> {
        send(Enclosure::acquire(it, holder, resume)).await
    }
    async fn close(it: &Enclosure) -> std::result::Result<(), Error> {
        send(Enclosure::close(it)).await
    }
}

mod error {
    use super::*;

    implements!(Error: Send + Sync + Unpin + Debug + Clone + std::error::Error + Display + From<std::io::Error>);
    fn variants(it: Error) {
        match it {
            Error::InvalidGeometry(value) => _ = Error::InvalidGeometry(is::<&'static str>(value)),
            Error::Missing => _ = Error::Missing,
            Error::Foreign(value) => _ = Error::Foreign(is::<String>(value)),
            Error::InUse(value) => _ = Error::InUse(is::<String>(value)),
            Error::NewerVersion(value) => _ = Error::NewerVersion(is::<u32>(value)),
            Error::OtherGeometry(value) => _ = Error::OtherGeometry(is::<Geometry>(value)),
            Error::Corrupt(value) => _ = Error::Corrupt(is::<String>(value)),
            Error::OutOfRange => _ = Error::OutOfRange,
            Error::Damaged(value) => _ = Error::Damaged(is::<Range<u64>>(value)),
            Error::NoSpace => _ = Error::NoSpace,
            Error::Busy(value) => _ = Error::Busy(is::<String>(value)),
            Error::Fenced => _ = Error::Fenced,
            Error::Ended => _ = Error::Ended,
            Error::Failed(value) => _ = Error::Failed(is::<Arc<std::io::Error>>(value)),
            Error::Io(value) => _ = Error::Io(is::<Arc<std::io::Error>>(value)),
            _ => {}
        }
    }
}

mod geometry {
    use super::*;

    implements!(Geometry: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Display);
    const _: Geometry = Geometry::CLASSIC;
    fn new(disks: u32, disk_size: u64) -> std::result::Result<Geometry, Error> {
        Geometry::new(disks, disk_size)
    }
    fn disks(it: Geometry) -> u32 {
        Geometry::disks(it)
    }
    fn disk_size(it: Geometry) -> u64 {
        Geometry::disk_size(it)
    }
    fn size(it: Geometry) -> u64 {
        Geometry::size(it)
    }
}

mod latency {
    use super::*;

    implements!(Latency: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq + FromStr<Err = LatencyError>);
    fn fields(
        Latency {
            read, write, seek, ..
        }: Latency,
    ) {
        is::<Duration>(read);
        is::<Duration>(write);
        is::<Duration>(seek);
    }
}

mod latency_error {
    use super::*;

    implements!(LatencyError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + std::error::Error + Display);
}

mod status {
    use super::*;

    implements!(Status: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq);
    fn fields(
        Status {
            generation, writer, ..
        }: Status,
    ) {
        is::<u64>(generation);
        is::<Option<String>>(writer);
    }
}

mod observer {
    use super::*;

    implements!(Observer: Send + Sync + Unpin + Clone);
    async fn open(directory: impl Into<PathBuf>) -> std::result::Result<Observer, Error> {
        Observer::open(directory).await
    }
    fn geometry(it: &Observer) -> Geometry {
        Observer::geometry(it)
    }
    fn identity(it: &Observer) -> u128 {
        Observer::identity(it)
    }
    async fn status(it: &Observer) -> std::result::Result<Status, Error> {
        send(Observer::status(it)).await
    }
    async fn read(it: &Observer, at: u64, len: usize) -> std::result::Result<Bytes, Error> {
        send(Observer::read(it, at, len)).await
    }
    async fn next_data(
        it: &Observer,
        at: u64,
        len: u64,
    ) -> std::result::Result<Option<Range<u64>>, Error> {
        send(Observer::next_data(it, at, len)).await
    }
}

mod size_error {
    use super::*;

    implements!(SizeError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + std::error::Error + Display);
    fn variants(it: SizeError) {
        match it {
            SizeError::Malformed => _ = SizeError::Malformed,
            SizeError::TooLarge => _ = SizeError::TooLarge,
            _ => {}
        }
    }
}

fn call_format_size(bytes: u64) -> String {
    format_size(bytes)
}
fn call_parse_size(text: &str) -> std::result::Result<u64, SizeError> {
    parse_size(text)
}

mod writer {
    use super::*;

    implements!(Writer: Send + Sync + Unpin);
    fn generation(it: &Writer) -> std::num::NonZeroU64 {
        Writer::generation(it)
    }
    fn renew(it: &Writer) -> std::result::Result<(), Error> {
        Writer::renew(it)
    }
    fn vacate(it: &Writer) {
        Writer::vacate(it)
    }
    async fn read(it: &Writer, at: u64, len: usize) -> std::result::Result<Bytes, Error> {
        send(Writer::read(it, at, len)).await
    }
    async fn write(it: &Writer, at: u64, data: Bytes) -> std::result::Result<(), Error> {
        send(Writer::write(it, at, data)).await
    }
    async fn discard(it: &Writer, at: u64, len: u64) -> std::result::Result<(), Error> {
        send(Writer::discard(it, at, len)).await
    }
    async fn flush(it: &Writer) -> std::result::Result<(), Error> {
        send(Writer::flush(it)).await
    }
    async fn release(it: &Writer) -> std::result::Result<(), Error> {
        send(Writer::release(it)).await
    }
}
