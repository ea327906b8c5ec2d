//! The replacement policies, by the names that users type.

use std::fmt;
use std::str::FromStr;

use crate::Fraction;

/// Which entry leaves a full cache. The default is `fbr`.
///
/// ```
/// let policy: buffer_cache::Policy = "FBR:0.33:0.50".parse()?;
/// assert_eq!(policy.to_string(), "fbr:0.33:0.5");
/// # Ok::<(), buffer_cache::PolicyError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// `lru`: the least recently used.
    Lru,
    /// `fifo`: the one that entered first.
    Fifo,
    /// `s3-fifo`: entries that are not used again soon leave through a small queue of their own.
    S3Fifo,
    /// `fbr` or `fbr:OLD:NEW`: the least often used among the least recently used.
    Fbr(Fbr),
}

/// The settings of frequency-based replacement (Robinson and Devarakonda, 1990).
///
/// A hit adds to an entry's count unless the entry is in the *new* section, the most recent part
/// of the cache. The victim has the smallest count in the *old* section, the least recent part.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fbr {
    pub(crate) old: Fraction,
    pub(crate) new: Fraction,
    pub(crate) aging: bool,
}

/// Why a text or a setting is not a policy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// No policy has this name.
    #[error("{0:?} is not a policy; use lru, fifo, s3-fifo, fbr or fbr:OLD:NEW")]
    Unknown(String),
    /// The text is not a number from 0 to 1.
    #[error("{0:?} is not a number from 0 to 1; write it like 0.25")]
    NotAFraction(String),
    /// The sections of FBR would overlap.
    #[error("the old and new fractions, {0} and {1}, add up to more than 1; lower one of them")]
    Overlap(Fraction, Fraction),
}

impl Fbr {
    /// FBR with sections of these sizes, and with aging.
    ///
    /// Where a cache is so small that its old section is empty, the least recent entry leaves.
    pub fn new(old: Fraction, new: Fraction) -> Result<Self, PolicyError> {
        if old > new.complement() {
            return Err(PolicyError::Overlap(old, new));
        }
        let aging = true;
        Ok(Self { old, new, aging })
    }

    /// Lets counts grow for ever. With aging, all are halved whenever their mean passes a bound.
    #[must_use]
    pub fn without_aging(mut self) -> Self {
        self.aging = false;
        self
    }
}

impl Default for Fbr {
    /// An old section of 0.6, a new section of 0.25, and aging.
    fn default() -> Self {
        Self {
            old: Fraction::percent(60),
            new: Fraction::percent(25),
            aging: true,
        }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::Fbr(Fbr::default())
    }
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let name = text.trim().to_ascii_lowercase();
        match name.split(':').collect::<Vec<_>>()[..] {
            ["lru"] => Ok(Self::Lru),
            ["fifo"] => Ok(Self::Fifo),
            ["s3-fifo" | "s3fifo"] => Ok(Self::S3Fifo),
            ["fbr"] => Ok(Self::Fbr(Fbr::default())),
            ["fbr", old, new] => Fbr::new(old.parse()?, new.parse()?).map(Self::Fbr),
            _ => Err(PolicyError::Unknown(text.to_owned())),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usual = Fbr::default();
        match self {
            Self::Lru => f.pad("lru"),
            Self::Fifo => f.pad("fifo"),
            Self::S3Fifo => f.pad("s3-fifo"),
            Self::Fbr(fbr) if (fbr.old, fbr.new) == (usual.old, usual.new) => f.pad("fbr"),
            Self::Fbr(fbr) => f.pad(&format!("fbr:{}:{}", fbr.old, fbr.new)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_back_as_written() {
        for name in ["lru", "fifo", "s3-fifo", "fbr", "fbr:0.7:0.3"] {
            assert_eq!(name.parse::<Policy>().unwrap().to_string(), name);
        }
    }

    #[test]
    fn each_mistake_has_its_own_error() {
        let error = |text: &str| text.parse::<Policy>().unwrap_err();
        assert!(matches!(error("arc"), PolicyError::Unknown(_)));
        assert!(matches!(error("fbr:0.5"), PolicyError::Unknown(_)));
        assert!(matches!(error("fbr:2:0"), PolicyError::NotAFraction(_)));
        assert!(matches!(error("fbr:0.7:0.31"), PolicyError::Overlap(..)));
    }
}
