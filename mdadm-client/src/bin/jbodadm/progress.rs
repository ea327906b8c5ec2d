//! A progress bar on standard error. It shows only on a terminal, and leaves nothing behind.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mdadm_client::array::Progress;

const TEMPLATE: &str = "{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {eta} left";

/// Returns the function that moves the bar. Dropping it clears the bar.
pub fn bar(doing: &'static str) -> impl Fn(Progress) + Send + Sync {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
    let bar = ProgressBar::no_length()
        .with_style(style.progress_chars("=> "))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    move |progress| {
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    }
}

/// For bytes whose total is not known.
pub fn counter(doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg}: {binary_bytes}, {binary_bytes_per_sec}");
    ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}
