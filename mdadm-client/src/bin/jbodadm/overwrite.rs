//! Before a command puts what a volume holds at risk: a question on a terminal, and elsewhere a
//! warning, so that scripts go on.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};

use jbod_cli::{complain, one_line};

/// Whether to go on in spite of `risk`. Standard input has the answer, unless it carries data.
pub async fn confirm(risk: impl Display, question: &str, input_is_data: bool) -> bool {
    let Some(terminal) = terminal(input_is_data) else {
        let warning = format_args!("warning: {risk}; --force leaves this warning out");
        complain("jbodadm", warning);
        return true;
    };
    let question = one_line(format_args!("{risk}. {question} [y/N] "));
    let ask = move || {
        let mut answer = String::new();
        io::stderr().write_all(question.as_bytes())?;
        BufReader::new(terminal).read_line(&mut answer)?;
        io::Result::Ok(answer.trim().to_lowercase())
    };
    // The volume's lease is kept up meanwhile.
    let answer = tokio::task::spawn_blocking(ask).await;
    matches!(answer, Ok(Ok(answer)) if answer == "y" || answer == "yes")
}

/// Where a user who sees the question would type the answer.
fn terminal(input_is_data: bool) -> Option<Box<dyn io::Read + Send>> {
    if !io::stderr().is_terminal() {
        None
    } else if input_is_data {
        Some(Box::new(File::open("/dev/tty").ok()?))
    } else {
        (io::stdin().is_terminal()).then(|| Box::new(io::stdin()) as _)
    }
}
