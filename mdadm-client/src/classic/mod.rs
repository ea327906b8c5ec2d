//! The vendor's protocol, and the calls that its clients know.
