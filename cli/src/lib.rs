//! What the JBOD programs share on the command line. It is theirs alone, not an API for others.
//!
//! - [`parse`]: arguments, with a mistake told in one line.
//! - [`say`] and [`complain`]: results and errors, with no panic on a closed pipe.
//! - [`stop_signal`]: the request to stop cleanly.

mod arguments;
mod manual;
mod output;
mod signals;

pub use arguments::{parse, parse_duration, parse_or_exit};
pub use output::{complain, one_line, say};
pub use signals::stop_signal;
