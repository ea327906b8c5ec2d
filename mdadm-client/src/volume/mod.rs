//! Opens a volume by the name that a user types.
