//! How a pool stores what is written to it. Both settings can change while it is in use.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// K parts of data and M of parity, each on its own member. `1+1` is two copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Redundancy {
    data: u8,
    parity: u8,
}

impl Redundancy {
    /// `None` unless it is from `1+0` to `8+3`.
    pub fn new(data: u8, parity: u8) -> Option<Self> {
        ((1..=8).contains(&data) && parity <= 3).then_some(Self { data, parity })
    }

    /// What a pool of so many members gets unless it is told otherwise.
    pub fn default_for(members: usize) -> Self {
        let (data, parity) = match members {
            0 | 1 => (1, 0),
            2 => (1, 1),
            _ => (2, 1),
        };
        Self { data, parity }
    }

    /// K.
    pub fn data(self) -> usize {
        self.data.into()
    }

    /// M: how many members may be lost.
    pub fn parity(self) -> usize {
        self.parity.into()
    }

    /// K + M: how many members it needs.
    pub fn width(self) -> usize {
        self.data() + self.parity()
    }

    /// The nearest that fits on so many members. Parity is the last to go.
    pub fn narrowed_to(self, members: usize) -> Self {
        let members = members.clamp(1, self.width()) as u8;
        let parity = self.parity.min(members - 1);
        let data = members - parity;
        Self { data, parity }
    }
}

impl FromStr for Redundancy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.split_once('+').and_then(|(data, parity)| {
            Self::new(data.trim().parse().ok()?, parity.trim().parse().ok()?)
        });
        parsed.ok_or_else(|| {
            "write K+M, with 1 to 8 parts of data and 0 to 3 of parity; 1+1 is two copies".into()
        })
    }
}

impl TryFrom<String> for Redundancy {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Redundancy> for String {
    fn from(redundancy: Redundancy) -> Self {
        redundancy.to_string()
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// How data is compressed. What does not shrink is stored as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    /// Not at all.
    None,
    /// Fast.
    #[default]
    Lz4,
    /// Smaller, and several times slower to write.
    Zstd,
}

impl Compression {
    /// In the order of their numbers in the stored format.
    pub const ALL: [Self; 3] = [Self::None, Self::Lz4, Self::Zstd];
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut all = Self::ALL.into_iter();
        let found = all.find(|known| known.to_string().eq_ignore_ascii_case(text));
        found.ok_or_else(|| "write lz4, zstd or none".into())
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A pool's settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// How many members hold each piece of data.
    pub redundancy: Redundancy,
    /// How it is compressed.
    pub compression: Compression,
}

/// What kind of storage a member is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    /// A server of ours, or a local directory.
    Disk,
    /// An NBD export.
    Nbd,
    /// A bucket, which keeps copies of its own and has no size. It is a pool's only member.
    Bucket,
}
