//! The threads of a program that serves.

use tokio::runtime::Builder;

/// A runtime with a worker for every second core.
///
/// The other cores are for the threads that wait for disks or for the kernel, and for clients. A
/// worker without a core of its own only passes a connection back and forth.
pub fn serving_runtime() -> Builder {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(cores.div_ceil(2)).enable_all();
    builder
}
