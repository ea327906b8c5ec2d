//! What one line of a trace asks for.

use std::ops::Range;
use std::str::FromStr;

use jbod_protocol::classic::BLOCK_SIZE;

use super::{Line, TraceError};
use crate::Address;
use crate::classic::check_range;

/// A command of a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "each variant shows the line that it stands for"
)]
pub enum Step {
    /// `MOUNT`
    Mount,
    /// `UNMOUNT`
    Unmount,
    /// `READ at len x`, where `x` is ignored
    Read { at: Address, len: usize },
    /// `WRITE at len byte`
    Write { at: Address, len: usize, byte: u8 },
    /// `SIGNALL`
    SignAll,
    /// `WRITE_PERMIT`
    WritePermit,
    /// `WRITE_PERMIT_REVOKE`
    WritePermitRevoke,
}

impl Line {
    /// The command on this line, in any letter case and with any spacing.
    pub fn step(&self) -> Result<Step, TraceError> {
        parse(&self.text).map_err(|problem| TraceError::Malformed {
            line: self.clone(),
            problem,
        })
    }

    /// The numbers of the blocks that a transfer on this line touches.
    pub fn blocks(&self, at: Address, len: usize) -> Result<Range<u64>, TraceError> {
        check_range(at, len).map_err(|cause| TraceError::Failed {
            line: self.clone(),
            cause,
        })?;
        let block = BLOCK_SIZE as u64;
        Ok(match len {
            0 => 0..0,
            _ => at.0 / block..(at.0 + len as u64).div_ceil(block),
        })
    }
}

fn parse(text: &str) -> Result<Step, String> {
    let mut words = text.split_whitespace();
    let command = words.next().unwrap_or_default().to_ascii_uppercase();
    let fields: Vec<&str> = words.collect();
    let bare = |step| match fields[..] {
        [] => Ok(step),
        _ => Err(format!("{command} takes nothing after it")),
    };
    let address = |word| number(word, "the address must be a whole number from 0 to 1048575");
    let length = |word| number(word, "the length must be a whole number from 0 to 1024");
    match (command.as_str(), &fields[..]) {
        ("MOUNT", _) => bare(Step::Mount),
        ("UNMOUNT", _) => bare(Step::Unmount),
        ("SIGNALL", _) => bare(Step::SignAll),
        ("WRITE_PERMIT", _) => bare(Step::WritePermit),
        ("WRITE_PERMIT_REVOKE", _) => bare(Step::WritePermitRevoke),
        ("READ", &[at, len] | &[at, len, _]) => Ok(Step::Read {
            at: Address(address(at)?),
            len: length(len)?,
        }),
        ("WRITE", &[at, len, byte]) => Ok(Step::Write {
            at: Address(address(at)?),
            len: length(len)?,
            byte: number(byte, "the byte must be a whole number from 0 to 255")?,
        }),
        ("READ", _) => Err("expected READ ADDRESS LENGTH 0".into()),
        ("WRITE", _) => Err("expected WRITE ADDRESS LENGTH BYTE".into()),
        _ => Err("not a command; use MOUNT, UNMOUNT, READ, WRITE, SIGNALL, \
                  WRITE_PERMIT or WRITE_PERMIT_REVOKE"
            .into()),
    }
}

fn number<T: FromStr>(word: &str, rule: &str) -> Result<T, String> {
    word.parse().map_err(|_| rule.to_owned())
}
