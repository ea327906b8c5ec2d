//! Traces as people have them, and the line that a failure is blamed on.

use std::io::{self, Read};

use futures_util::{SinkExt, StreamExt};
use jbod_protocol::classic::{Codec, Packet};
use tokio_util::codec::Framed;

use super::*;
use crate::Address;
use crate::classic::{ClassicOptions, Mdadm};

const CLEAN: &str = "MOUNT\nWRITE 10 20 30\nREAD 5 6 0\nUNMOUNT\n";

fn steps(input: impl Read) -> Result<Vec<Step>, TraceError> {
    Lines::new(input)?.map(|line| line?.step()).collect()
}

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}

fn utf32(text: &str, bytes_of: fn(u32) -> [u8; 4]) -> Vec<u8> {
    text.chars().map(u32::from).flat_map(bytes_of).collect()
}

fn from_windows() -> String {
    format!("\u{feff}# \u{10a}\u{1f4be}\n{CLEAN}").replace('\n', "\r\n")
}

macro_rules! reads_as_clean {
    ($($name:ident: $text:expr,)*) => {$(
        #[test]
        fn $name() {
            let (at, len, byte) = (Address(10), 20, 30);
            let read = Step::Read { at: Address(5), len: 6 };
            let expected = [Step::Mount, Step::Write { at, len, byte }, read, Step::Unmount];
            assert_eq!(steps(&Vec::from($text)[..]).unwrap(), expected);
        }
    )*};
}

reads_as_clean! {
    lines_may_end_in_lf: CLEAN,
    lines_may_end_in_crlf: CLEAN.replace('\n', "\r\n"),
    lines_may_end_in_cr: CLEAN.replace('\n', "\r"),
    the_last_newline_may_be_missing: CLEAN.trim_end(),
    a_byte_order_mark_is_skipped: format!("\u{feff}{CLEAN}"),
    utf16_may_be_little_endian: utf16(&from_windows(), u16::to_le_bytes),
    utf16_may_be_big_endian: utf16(&from_windows(), u16::to_be_bytes),
    little_endian_utf16_needs_no_mark: utf16(CLEAN, u16::to_le_bytes),
    big_endian_utf16_needs_no_mark: utf16(CLEAN, u16::to_be_bytes),
    utf32_may_be_little_endian: utf32(&from_windows(), u32::to_le_bytes),
    utf32_may_be_big_endian: utf32(&from_windows(), u32::to_be_bytes),
    blank_lines_are_skipped: format!("\n{}", CLEAN.replace('\n', "\n \t\n\n")),
    tabs_separate_fields: CLEAN.replace(' ', "\t"),
    extra_spaces_are_skipped: CLEAN.replace(' ', "   ").replace('\n', " \n  "),
    commands_may_be_in_lower_case: CLEAN.to_lowercase(),
    comments_are_skipped: format!("# MOUNT\n{}", CLEAN.replace('\n', " # READ\n")),
    a_comment_may_be_in_a_legacy_code_page: [b"# caf\xe9\n", CLEAN.as_bytes()].concat(),
}

#[test]
fn an_empty_trace_says_that_it_is_empty() {
    for text in ["", "\n\r\n", "\u{feff}", "# nothing\n"] {
        assert!(matches!(steps(text.as_bytes()), Err(TraceError::Empty)));
    }
}

#[test]
fn an_endless_line_is_refused_at_once() {
    for byte in [0, b'A', b' ', b'#'] {
        let endless = b"MOUNT\r\n".chain(io::repeat(byte));
        assert!(matches!(steps(endless), Err(TraceError::EndlessLine(2))));
    }
}

#[test]
fn a_huge_trace_streams() {
    /// The same line for ever.
    struct Endless;
    impl Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            b"READ 0 1 0\n".as_slice().read(buffer)
        }
    }
    let mut lines = Lines::new(CLEAN.as_bytes().chain(Endless)).unwrap();
    let far = lines.nth(49_999).unwrap().unwrap();
    assert_eq!(far.to_string(), "line 50000: \"READ 0 1 0\"");
}

#[test]
fn random_bytes_give_steps_or_one_clean_line_of_error() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut texts = [CLEAN.into(), utf16(&from_windows(), u16::to_le_bytes)];
    for _ in 0..2_000 {
        texts.swap(0, 1);
        let mut bytes = texts[0].clone();
        for _ in 0..3 {
            bytes[random.usize(..texts[0].len())] = random.u8(..);
        }
        bytes.truncate(random.usize(..200));
        if let Err(error) = steps(&bytes[..]) {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
        }
    }
}

async fn failure(trace: &str, mut mdadm: Mdadm) -> String {
    let lines = Lines::new(trace.as_bytes()).unwrap();
    let result = replay(lines, &mut mdadm, &mut io::sink()).await;
    result.unwrap_err().to_string()
}

#[tokio::test]
async fn a_bad_line_is_reported_with_its_number_its_text_and_the_cause() {
    for (line, cause) in [
        ("ERASE", "not a command"),
        ("SIGNALL 3", "takes nothing"),
        ("WRITE 0 1", "expected WRITE"),
        ("WRITE 0 1 256", "the byte must"),
        ("READ -1 1 0", "the address must"),
        ("READ 0 1.5 0", "the length must"),
        ("READ 1048575 2 0", "outside the volume"),
        ("READ 18446744073709551615 2 0", "outside the volume"),
        ("WRITE 0 99999999999 0", "more than the 1024"),
        ("WRITE 0 1 1", "permit is revoked"),
        ("MOUNT", "already mounted"),
    ] {
        let trace = format!("MOUNT\r\n\r\nWRITE_PERMIT_REVOKE\r\n{line}\r\nUNMOUNT\r\n");
        let message = failure(&trace, Mdadm::embedded(ClassicOptions::default()).unwrap()).await;
        assert!(
            message.starts_with(&format!("line 4: {line:?}: ")),
            "{message}"
        );
        assert!(message.contains(cause), "{message}");
    }
}

/// A client of a server that refuses to write a block of nines, or hangs up on one.
fn wary_of_nines(hangs_up: bool) -> Mdadm {
    let (near, far) = tokio::io::duplex(1 << 20);
    tokio::spawn(async move {
        let mut packets = Framed::new(far, Codec);
        while let Some(Ok(request)) = packets.next().await {
            let mut reply = Packet::failure(request.opcode);
            reply.failed = request.block == Some([9; 256]);
            if reply.failed && hangs_up || packets.send(reply).await.is_err() {
                break;
            }
        }
    });
    Mdadm::over(near, "wary", ClassicOptions::default()).unwrap()
}

#[tokio::test]
async fn a_failure_in_the_pipeline_is_blamed_on_its_own_line() {
    let reads = |count| "READ 0 1 0\n".repeat(count);
    for before in [0, 253, 254, 255] {
        for after in ["", "UNMOUNT", "nonsense", "WRITE 0 1 1", &reads(300)] {
            for (hangs_up, cause) in [(false, "refused JBOD_WRITE"), (true, "connection lost")] {
                let trace = format!("MOUNT\n{}WRITE 256 256 9\n{after}", reads(before));
                let message = failure(&trace, wary_of_nines(hangs_up)).await;
                let line = format!("line {}: \"WRITE 256 256 9\": ", before + 2);
                assert!(
                    message.starts_with(&line) && message.contains(cause),
                    "{message}"
                );
            }
        }
    }
}
