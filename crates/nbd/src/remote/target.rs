//! What follows `nbd://` in a volume's name.

use std::fmt;

use jbod_member::endpoint::Endpoint;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::wire::{DEFAULT_PORT, MAX_STRING};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

/// Its `Display` is a name that parses back to it, also inside an array's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub endpoint: Endpoint,
    pub export: String,
}

impl Target {
    /// Reads `HOST[:PORT][/EXPORT]`, or says what is wrong with it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        if text.contains(['?', '#']) {
            return Err("it takes no parameters, and ? is written %3F");
        }
        let (authority, export) = text.split_once('/').unwrap_or((text, ""));
        let export = percent_decode_str(export).decode_utf8().ok();
        let export = export.filter(|name| name.len() <= MAX_STRING && !name.contains('\0'));
        Ok(Self {
            endpoint: Endpoint::parse(authority, DEFAULT_PORT)?,
            export: export.ok_or("the export's name is unfit")?.into_owned(),
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { endpoint, export } = self;
        write!(f, "nbd://{endpoint}")?;
        match export.is_empty() {
            true => Ok(()),
            false => write!(f, "/{}", utf8_percent_encode(export, ESCAPED)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_nbd_uris_and_shown_in_full() {
        for (text, export, shown) in [
            ("host", "", "nbd://host:10809"),
            ("host:1/", "", "nbd://host:1"),
            ("[::1]", "", "nbd://[::1]:10809"),
            ("[::1]:7//a:b", "/a:b", "nbd://[::1]:7//a%3Ab"),
            ("h/a%20b%2C%0a", "a b,\n", "nbd://h:10809/a%20b%2C%0A"),
        ] {
            let target = Target::parse(text).unwrap();
            assert_eq!((&*target.export, &*target.to_string()), (export, shown));
            assert_eq!(Target::parse(&shown["nbd://".len()..]), Ok(target));
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "/disk", "h:0/a", "u@h", "h/%00", "h/%ff", "h/a?b=1"] {
            assert!(Target::parse(text).is_err(), "{text}");
        }
    }
}
