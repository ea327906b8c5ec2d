//! Traces and self-checks.
