//! Waits for the members that an array cannot start without, while their servers may be starting.

use std::time::Duration;

use jbod_device::{ArrayError, Error, Result};
use jbod_member::start_up::StartUp;

use super::Survey;
use crate::Plan;

impl Survey {
    /// Observes the array until it could start without `given_up`, waiting is of no use, or the
    /// `timeout` of [`StartUp::new`] has passed. It gives the last survey in each case.
    pub async fn await_members(
        plan: &Plan,
        given_up: Option<&str>,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let mut start_up = StartUp::new(timeout);
        loop {
            let mut survey = Self::observe(plan).await?;
            if let Some(name) = given_up {
                survey.give_up(name);
            }
            let lacks_member = match survey.verdict() {
                Err(Error::Array(ArrayError::Missing { .. } | ArrayError::Stale { .. })) => true,
                Err(error) => start_up.may_pass(&error),
                Ok(_) => false,
            };
            let is_starting = (survey.findings.iter())
                .any(|it| it.contact.as_ref().is_err_and(|e| start_up.may_pass(e)));
            if !(lacks_member && is_starting && start_up.pause().await) {
                return Ok(survey);
            }
        }
    }
}
