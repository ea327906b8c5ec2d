//! What the JBOD programs share on the command line.
//!
//! It is theirs alone, and not an API for others: any release may change or remove any of it.
//!
//! - [`parse`]: arguments, with a mistake told in one line.
//! - [`say`] and [`complain`]: results and errors, with no panic on a closed pipe.
//! - [`Log`]: the log, which `RUST_LOG` filters.
//! - [`daemon`]: a mount in the background, and its log.
//! - [`serving_runtime`]: the threads of a program that serves.
//! - [`stop_signal`]: the request to stop cleanly.
//! - [`report_readiness`]: word to systemd.

mod arguments;
pub mod daemon;
mod log;
mod manual;
mod output;
mod readiness;
mod runtime;
mod signals;

pub use arguments::{parse, parse_duration, parse_or_exit, parse_timeout};
pub use log::Log;
pub use output::{complain, one_line, say};
pub use readiness::report_readiness;
pub use runtime::serving_runtime;
pub use signals::stop_signal;
