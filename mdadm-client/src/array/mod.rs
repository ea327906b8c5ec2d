//! Members joined end to end, or mirrored.

/// Why an array cannot be made, opened or changed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ArrayError {}
