//! The socket through which a process is asked about what it has open.

pub use jbod_net::control_socket::*;
