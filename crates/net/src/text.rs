//! Text from a peer, made safe to show: one short line that cannot drive a terminal.

/// The most bytes of a peer's text that are kept.
pub const MAX_TEXT: usize = 512;

/// The start of `bytes` as one line, with `?` for every character that is not printable.
///
/// ```
/// assert_eq!(jbod_net::printable(b"one\nclient closed"), "one?client closed");
/// ```
pub fn printable(bytes: &[u8]) -> String {
    // Line and paragraph separators, and marks that reverse the direction of what follows.
    let hidden = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffd}');
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_TEXT)])
        .chars()
        .map(|c| if c.is_control() || hidden(c) { '?' } else { c })
        .collect()
}
