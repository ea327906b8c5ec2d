//! Passphrases from files and from terminals. The same words give the same passphrase from either.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use jbod_device::Error;
use jbod_pool::{Passphrase, PoolError};

use crate::{HostError, Options, PoolFile};

const LONGEST: usize = 4096;

fn checked(mut bytes: Vec<u8>) -> io::Result<Passphrase> {
    let is_too_long = bytes.len() > LONGEST;
    if bytes.pop_if(|last| *last == b'\n').is_some() {
        bytes.pop_if(|last| *last == b'\r');
    }
    let passphrase = Passphrase::new(bytes);
    match passphrase.as_bytes() {
        [] => Err(io::Error::other("it is empty")),
        _ if is_too_long => Err(io::Error::other("it is longer than 4 KiB")),
        _ => Ok(passphrase),
    }
}

/// The whole file, less one line ending at its end. It blocks.
pub fn read(path: &Path) -> Result<Passphrase, HostError> {
    let read = || {
        // With room for all of it, no copy is left behind in freed memory.
        let mut bytes = Vec::with_capacity(LONGEST + 2);
        File::open(path)?
            .take(LONGEST as u64 + 1)
            .read_to_end(&mut bytes)?;
        checked(bytes)
    };
    let from = format!("{path:?}");
    read().map_err(|cause| HostError::NoPassphrase { from, cause })
}

/// Whether only the right passphrase is lacking.
pub fn is_lacking(error: &Error) -> bool {
    use PoolError::{PassphraseRequired, WrongPassphrase};
    matches!(
        PoolError::of(error),
        Some(PassphraseRequired { .. } | WrongPassphrase { .. })
    ) || matches!(HostError::of(error), Some(HostError::NoPassphrase { .. }))
}

/// Whether somebody would see a question, and could answer it.
pub fn can_ask() -> bool {
    io::stderr().is_terminal() && File::open("/dev/tty").is_ok()
}

/// The passphrase that was typed, or given, or else the one that the pool's file leads to.
pub(crate) fn known(
    typed: Option<&Passphrase>,
    file: Option<&PoolFile>,
    options: &Options,
) -> Result<Option<Passphrase>, Error> {
    match (typed.or(options.passphrase.as_ref()), file) {
        (Some(given), _) => Ok(Some(given.clone())),
        (
            None,
            Some(PoolFile {
                passphrase_file: Some(path),
                ..
            }),
        ) => Ok(Some(read(path)?)),
        (None, Some(file)) if file.encrypted => Err(PoolError::PassphraseRequired {
            pool: file.name.clone(),
        }
        .into()),
        (None, _) => Ok(None),
    }
}

/// Makes an attempt with nothing typed. If only the passphrase is lacking, and none was given, asks
/// for it where that is allowed, and makes one more.
pub(crate) async fn or_ask<T, F: Future<Output = Result<T, Error>>>(
    pool: &str,
    options: &Options,
    attempt: impl Fn(Option<Passphrase>) -> F,
) -> Result<T, Error> {
    match attempt(None).await {
        Err(error)
            if is_lacking(&error)
                && options.passphrase.is_none()
                && options.may_ask
                && can_ask() =>
        {
            attempt(Some(prompt(format!("Passphrase of pool:{pool}: ")).await?)).await
        }
        outcome => outcome,
    }
}

/// Asks twice for the passphrase that a pool is to have.
pub async fn ask_new(pool: &str) -> Result<Passphrase, HostError> {
    let first = prompt(format!("New passphrase of pool:{pool}: ")).await?;
    match prompt("The same again: ".into()).await?.as_bytes() == first.as_bytes() {
        true => Ok(first),
        false => Err(from_terminal(io::Error::other("the two differ"))),
    }
}

/// Asks on the terminal, which does not show the answer.
pub async fn prompt(question: String) -> Result<Passphrase, HostError> {
    let ask = move || match can_ask() {
        true => checked(rpassword::prompt_password(question)?.into_bytes()),
        false => Err(io::Error::other("there is none")),
    };
    let answer = tokio::task::spawn_blocking(ask).await;
    (answer.unwrap_or_else(|error| Err(io::Error::other(error)))).map_err(from_terminal)
}

fn from_terminal(cause: io::Error) -> HostError {
    let from = "the terminal".into();
    HostError::NoPassphrase { from, cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_line_ending_is_no_part_of_a_passphrase() {
        let of = |text: &str| checked(text.into()).ok().map(|it| it.as_bytes().to_vec());
        for text in ["a b ", "a b \n", "a b \r\n"] {
            assert_eq!(of(text), Some(b"a b ".into()));
        }
        assert_eq!(of("a\nb\n\n"), Some(b"a\nb\n".into()));
        assert_eq!(
            [of(""), of("\n"), of(&"a".repeat(4097))],
            [None, None, None]
        );
    }
}
