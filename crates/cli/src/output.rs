//! Results go to standard output, and errors to standard error.

use std::fmt::Display;
use std::io::{self, Write};

/// Prints a line of results. A reader that has left is no failure.
pub fn say(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Prints an error as one line, after the program's name.
pub fn complain(program: &str, error: impl Display) {
    let _ = writeln!(io::stderr(), "{program}: {}", one_line(error));
}

/// The text with its control characters escaped, so that no name in it can forge a line.
pub fn one_line(text: impl Display) -> String {
    let mut line = String::new();
    for character in text.to_string().chars() {
        match character.is_control() {
            true => line.extend(character.escape_default()),
            false => line.push(character),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_are_escaped_and_other_scripts_kept() {
        assert_eq!(super::one_line("том\n\u{1b}[2J"), r"том\n\u{1b}[2J");
    }
}
