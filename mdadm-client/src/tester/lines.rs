//! The lines of a text in any common encoding and with any line ends, read in constant memory.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Bytes, Chain, Cursor, Read};
use std::path::Path;

use super::TraceError;

pub(super) const MAX_LINE: usize = 4096;
/// How much of a line a message shows.
const SHOWN: usize = 80;

/// A line that is not blank, without its comment and the spaces around it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Line {
    /// Its number in the file, from 1.
    pub number: u64,
    /// What it says.
    pub text: String,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text: String = self.text.replace('\t', " ").chars().take(SHOWN).collect();
        if self.text.chars().count() > SHOWN {
            text.push_str("...");
        }
        write!(f, "line {}: {text:?}", self.number)
    }
}

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with LF, CRLF or CR line
/// ends. It skips blank lines and `#` comments, and ends after its first error.
pub struct Lines<R> {
    bytes: Bytes<BufReader<Chain<Cursor<Vec<u8>>, R>>>,
    /// The bytes in one code unit.
    width: usize,
    big_endian: bool,
    number: u64,
    after_cr: bool,
    ended: bool,
    first: Option<Line>,
}

impl Lines<Box<dyn Read>> {
    /// The lines of a file, or of standard input for `-`.
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        Self::new(match path == "-" {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path).map_err(TraceError::Open)?),
        })
    }
}

impl<R: Read> Lines<R> {
    /// Reads up to the first line that says something, and fails if there is none.
    pub fn new(mut input: R) -> Result<Self, TraceError> {
        let mut start = Vec::new();
        let sniffed = input.by_ref().take(4).read_to_end(&mut start);
        sniffed.map_err(TraceError::Input)?;
        // Without a mark, the zeros around a first character in ASCII tell as much.
        let (width, big_endian) = match start[..] {
            [0xff, 0xfe, 0, 0] | [1..=0x7f, 0, 0, 0] => (4, false),
            [0, 0, 0xfe, 0xff] | [0, 0, 0, 1..=0x7f] => (4, true),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => (2, true),
            _ => (1, false),
        };
        let mut lines = Self {
            bytes: BufReader::new(Cursor::new(start).chain(input)).bytes(),
            width,
            big_endian,
            number: 0,
            after_cr: false,
            ended: false,
            first: None,
        };
        lines.first = Some(lines.next().ok_or(TraceError::Empty)??);
        Ok(lines)
    }

    fn unit(&mut self) -> io::Result<Option<u32>> {
        let mut unit = 0;
        for index in 0..self.width {
            let byte = match self.bytes.next() {
                Some(byte) => u32::from(byte?),
                None if index == 0 => return Ok(None),
                None => return Err(io::Error::other("it ends inside a character")),
            };
            unit = if self.big_endian {
                unit << 8 | byte
            } else {
                unit | byte << (8 * index)
            };
        }
        Ok(Some(unit))
    }

    /// The next line, blank or not.
    fn raw_line(&mut self) -> Result<String, TraceError> {
        self.number += 1;
        let mut utf8 = Vec::with_capacity(32);
        for _ in 0..=MAX_LINE {
            let mut unit = self.unit().map_err(TraceError::Input)?;
            if self.after_cr && unit == Some(0x0a) {
                unit = self.unit().map_err(TraceError::Input)?;
            }
            self.after_cr = unit == Some(0x0d);
            match unit {
                None | Some(0x0a | 0x0d) => {
                    self.ended = unit.is_none();
                    return Ok(String::from_utf8_lossy(&utf8).into_owned());
                }
                Some(byte) if self.width == 1 => utf8.push(byte as u8),
                Some(unit) => {
                    // No command has a character that takes two units.
                    let character = char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER);
                    utf8.extend(character.encode_utf8(&mut [0; 4]).bytes());
                }
            }
        }
        Err(TraceError::EndlessLine(self.number))
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Line, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(first) = self.first.take() {
            return Some(Ok(first));
        }
        while !self.ended {
            let raw = match self.raw_line() {
                Ok(raw) => raw,
                Err(error) => {
                    self.ended = true;
                    return Some(Err(error));
                }
            };
            let text = raw.split('#').next().unwrap_or_default();
            // Joined files have a byte-order mark in the middle; DOS ends a file with Ctrl-Z.
            let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}');
            let text = text.trim_matches(is_blank);
            if !text.is_empty() {
                let (number, text) = (self.number, text.to_owned());
                return Some(Ok(Line { number, text }));
            }
        }
        None
    }
}
