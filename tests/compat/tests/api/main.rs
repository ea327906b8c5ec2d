//! A program written against release 0.1.0. If it stops compiling, so does somebody else's.
//!
//! One module for each library names every path, field, variant, signature and trait that its
//! documentation showed, and the compiler is the check. `programs` runs what types cannot show.
//!
//! Never edit these files to follow a change. A later release adds modules of its own.

#![allow(dead_code, reason = "most of it only has to compile")]

mod cache;
mod client;
mod enclosure;
mod file_system;
mod mounts;
mod programs;
mod protocol;
mod server;

/// Compiles only if the type has all those traits.
macro_rules! implements {
    ($type:ty: $($traits:tt)+) => {
        const _: fn() = || {
            fn check<T: $($traits)+>() {}
            check::<$type>();
        };
    };
}
use implements;

/// Compiles only if the value has the type that the caller names.
fn is<T>(value: T) -> T {
    value
}

/// Compiles only if the future can be spawned.
fn send<F: Future + Send>(future: F) -> F {
    future
}
