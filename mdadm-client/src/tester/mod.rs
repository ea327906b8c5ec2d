//! Traces, as `tester` replays them and `jbodadm simulate` reads them. Not part of the stable API.
//!
//! ```
//! use mdadm_client::classic::{ClassicOptions, Mdadm};
//! use mdadm_client::tester::{Lines, replay};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let trace = "MOUNT\nWRITE 0 256 170\nSIGNALL\nUNMOUNT\n";
//! let mut mdadm = Mdadm::embedded(ClassicOptions::default())?;
//! let mut signatures = Vec::new();
//! replay(Lines::new(trace.as_bytes())?, &mut mdadm, &mut signatures).await?;
//! assert_eq!(mdadm.usage().cost, 2200);
//! # Ok(()) }
//! ```

mod error;
mod lines;
mod replay;
mod step;
#[cfg(test)]
mod tests;

pub use self::error::TraceError;
pub use self::lines::{Line, Lines};
pub use self::replay::replay;
pub use self::step::Step;
