//! Reads a command line, and tells a mistake in it in one line.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;
use std::{env, process};

use clap::Parser;
use clap::error::ErrorKind;

use crate::{complain, manual};

/// Parses the command line, or exits: with 0 after help or the version, with 2 after a mistake.
///
/// `PROGRAM --write-manuals DIR` puts the man pages and shell completions under `DIR`, laid out as
/// in `/usr/share`.
pub fn parse<T: Parser>() -> T {
    parse_or_exit(2)
}

/// As [`parse`], with another exit code for a mistake.
pub fn parse_or_exit<T: Parser>(code: u8) -> T {
    let arguments: Vec<OsString> = env::args_os().collect();
    if let [_, flag, directory] = &arguments[..]
        && flag == "--write-manuals"
    {
        let written = manual::write(T::command(), Path::new(directory));
        if let Err(error) = &written {
            complain(
                T::command().get_name(),
                format_args!("{directory:?}: {error}"),
            );
        }
        process::exit(written.is_err().into());
    }
    T::try_parse_from(&arguments).unwrap_or_else(|error| {
        if !error.use_stderr()
            || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        {
            error.exit();
        }
        let command = T::command();
        complain(command.get_name(), mistake(&error, &command, &arguments));
        process::exit(code.into())
    })
}

fn mistake(error: &clap::Error, command: &clap::Command, arguments: &[OsString]) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let told =
        paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more"));
    // Passing a mistyped option as a value is never what was meant.
    let mut told: Vec<String> = told
        .flat_map(|text| text.split("tip: to pass").next())
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "))
        .filter(|text| !text.is_empty())
        .collect();
    if arguments
        .iter()
        .any(|word| word.as_encoded_bytes().ends_with(b","))
    {
        told.push("put no space after a comma".into());
    }
    let subcommand = arguments
        .get(1)
        .and_then(|first| command.find_subcommand(first));
    let subcommand = subcommand.map_or(String::new(), |subcommand| {
        format!(" {}", subcommand.get_name())
    });
    format!(
        "{}; see `{}{subcommand} --help`",
        told.join("; "),
        command.get_name()
    )
}

/// Reads a duration with units, such as `500ms` or `5m`, or a bare number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    /// Anything longer means "for ever", and could overflow a deadline.
    const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    parsed
        .map(|duration| duration.min(LONGEST))
        .ok_or("write a time like 500ms, 30s or 5m")
}

/// As [`parse_duration`], for a wait that zero would make useless.
pub fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = Some(parse_duration(text)?).filter(|time| !time.is_zero());
    timeout.ok_or("write a time above zero, like 500ms, 30s or 5m")
}

#[cfg(test)]
mod tests {
    use clap::{Arg, Command};

    use super::*;

    fn told(words: &[&str]) -> String {
        let mount = Command::new("mount").arg(Arg::new("SOURCE").required(true));
        let command = Command::new("fs").subcommand(mount.arg(Arg::new("policy").long("policy")));
        let error = command.clone().try_get_matches_from(words).unwrap_err();
        mistake(
            &error,
            &command,
            &Vec::from_iter(words.iter().map(OsString::from)),
        )
    }

    #[test]
    fn a_mistake_is_one_line_with_what_is_missing_or_was_meant() {
        assert_eq!(
            told(&["fs", "mount"]),
            "the following required arguments were not provided: <SOURCE>; see `fs mount --help`"
        );
        assert_eq!(
            told(&["fs", "mount", "--polcy"]),
            "unexpected argument '--polcy' found; tip: a similar argument exists: '--policy'; \
             see `fs mount --help`"
        );
    }

    #[test]
    fn a_space_after_a_comma_is_pointed_out_and_no_tip_misleads() {
        assert_eq!(
            told(&["fs", "mount", "mirror:a,", "b"]),
            "unexpected argument 'b' found; put no space after a comma; see `fs mount --help`"
        );
        assert_eq!(
            told(&["fs", "mount", "-o"]),
            "unexpected argument '-o' found; see `fs mount --help`"
        );
    }

    #[test]
    fn a_duration_has_units_or_is_seconds() {
        assert_eq!(parse_duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("2m"), Ok(Duration::from_secs(120)));
        for zero in ["0", "0.0", "0s", "0ms", "0.0s", "0 s"] {
            assert_eq!(parse_duration(zero), Ok(Duration::ZERO), "{zero}");
            assert!(parse_timeout(zero).is_err(), "{zero}");
        }
        assert!(
            ["", "-1", "nan", "soon"]
                .iter()
                .all(|text| parse_duration(text).is_err())
        );
    }
}
