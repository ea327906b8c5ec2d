//! Why a trace could not be read or replayed.

use std::io;

use super::Line;
use super::lines::MAX_LINE;
use crate::classic::ClassicError;

/// What stopped a trace. The caller adds the trace's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// It has nothing but blank lines and comments.
    #[error("the trace is empty; give it one command a line, starting with MOUNT")]
    Empty,
    /// The line with this number does not end.
    #[error("line {0} is longer than {MAX_LINE} characters; check that this file is a trace")]
    EndlessLine(u64),
    /// It cannot be opened.
    #[error(
        "cannot open the trace: {0}; check the path (samples are in traces/ of the source, \
         and in /usr/share/doc/jbod/traces)"
    )]
    Open(io::Error),
    /// It cannot be read.
    #[error("cannot read the trace: {0}; name a whole text file with one command a line")]
    Input(io::Error),
    /// A line is not a command.
    #[error("{line}: {problem}")]
    Malformed {
        /// The line.
        line: Line,
        /// What is wrong with it, and what was expected.
        problem: String,
    },
    /// A line's command failed.
    #[error("{line}: {cause}")]
    Failed {
        /// The line.
        line: Line,
        /// Why it failed.
        cause: ClassicError,
    },
    /// The signatures cannot be written.
    #[error("cannot write the signatures: {0}; send standard output somewhere with room")]
    Output(io::Error),
}
