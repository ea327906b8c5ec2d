//! The parts of one change, several at a time.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

/// Runs `parts` in order, `at_once` of them at a time, and gives the first failure.
///
/// After a failure it begins no further part, but waits for those that it has begun. One that took
/// effect after the return would escape the caller's locks, and its comparison of copies.
pub async fn run<E, F: Future<Output = Result<(), E>>>(
    mut parts: impl Iterator<Item = F>,
    at_once: usize,
) -> Result<(), E> {
    let mut running: FuturesUnordered<F> = parts.by_ref().take(at_once).collect();
    let mut outcome = Ok(());
    while let Some(ended) = running.next().await {
        outcome = outcome.and(ended);
        if outcome.is_ok() {
            running.extend(parts.next());
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_failure_waits_for_the_parts_that_were_begun_and_begins_no_more() {
        let ended = &RefCell::new(Vec::new());
        let part = |number: u64| async move {
            tokio::time::sleep(Duration::from_secs(number)).await;
            ended.borrow_mut().push(number);
            if number.is_multiple_of(2) {
                Err(number)
            } else {
                Ok(())
            }
        };
        assert_eq!(run((1..10).map(part), 3).await, Err(2));
        assert_eq!(ended.take(), [1, 2, 3, 4]);
        assert_eq!(run([5, 1, 3].into_iter().map(part), 2).await, Ok(()));
        assert_eq!(ended.take(), [1, 3, 5]);
    }
}
