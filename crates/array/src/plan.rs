//! An array as the user asks for it, before any member has been reached.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jbod_device::{ArrayError, Connector, Result};
use jbod_member::Role;

use super::{Kind, pages};

/// Where a member is to be found. Its `Display` is the name that the user gave.
pub trait Place: fmt::Display + Send + Sync + 'static {
    /// A new connector. A writer's will ask for a new grant.
    fn connector(&self, role: Role) -> Result<Arc<dyn Connector>>;

    /// The name in a form that does not depend on the working directory.
    fn stored_name(&self) -> String {
        self.to_string()
    }

    /// Whether a read fails rather than return bytes that have rotted.
    fn has_checksums(&self) -> bool {
        true
    }
}

/// The sizes that decide how often a mirror writes its labels. Tests shrink them.
#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    /// The smallest region of a new mirror, if not the usual one.
    pub region: Option<u64>,
    /// How much is announced as about to be written, for a write that finds nothing announced.
    pub window: u64,
    /// The most that is locked and compared in one step.
    pub chunk: u64,
    /// How much a resync reads before it records its progress.
    pub batch: u64,
    /// A window that has not been written for this long is withdrawn within as long again.
    pub sweep: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            region: None,
            window: 64 << 20,
            chunk: pages::CHUNK,
            batch: 128 << 20,
            sweep: Duration::from_secs(5),
        }
    }
}

/// An array as the user asks for it. Its `Display` is the array's name.
#[derive(Clone)]
pub struct Plan {
    pub kind: Kind,
    pub places: Vec<Arc<dyn Place>>,
    /// Whether it may start without members that could hold newer data.
    pub degraded: bool,
    /// How long calls wait while the data cannot be reached.
    pub timeout: Duration,
    pub tuning: Tuning,
}

impl Plan {
    /// Fails if there are too many members, or one name is given twice.
    pub fn check_names(&self) -> Result<()> {
        let most = self.kind.most_members();
        if self.places.len() > most {
            let volume = self.to_string();
            return Err(ArrayError::TooMany { volume, most }.into());
        }
        for (at, place) in self.places.iter().enumerate() {
            let mut earlier = self.places[..at].iter();
            if let Some(twin) = earlier.find(|twin| twin.stored_name() == place.stored_name()) {
                let (first, second) = (twin.to_string(), place.to_string());
                return Err(ArrayError::NamedTwice { first, second }.into());
            }
        }
        Ok(())
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.kind.name_of(&self.places))
    }
}
