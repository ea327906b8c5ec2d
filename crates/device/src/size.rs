//! Sizes as people type and read them. Every unit is a power of 1,024.

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Why a text is not a size.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SizeError {
    /// It is not a number followed by a known unit.
    #[error("not a size: write it like 4096, 64K, 64M, 4GiB or 1.5g")]
    Malformed,
    /// It does not fit in 64 bits.
    #[error("too large: a size must be under 16 EiB")]
    TooLarge,
}

/// Reads `4096`, `64K`, `4GiB` or `1.5g`, in any letter case. A fraction of a byte is dropped.
///
/// ```
/// assert_eq!(jbod_device::parse_size("1.5k"), Ok(1536));
/// ```
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let text = text.trim().to_ascii_lowercase();
    let unit_at = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(unit_at.unwrap_or(text.len()));
    let power = match unit.trim_start().as_bytes() {
        b"" | b"b" => 0,
        [prefix] | [prefix, b'b'] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
            let index = b"kmgtpe".iter().position(|known| known == prefix);
            index.ok_or(SizeError::Malformed)? + 1
        }
        _ => return Err(SizeError::Malformed),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || fraction.contains('.') || fraction.len() > 18 {
        return Err(SizeError::Malformed);
    }
    let scaled = digits.parse::<u128>().ok();
    let scaled = scaled.and_then(|n| n.checked_mul(1 << (10 * power)));
    let bytes = scaled.ok_or(SizeError::TooLarge)? / 10u128.pow(fraction.len() as u32);
    u64::try_from(bytes).map_err(|_| SizeError::TooLarge)
}

/// Writes a size in its largest unit, with one decimal unless it is whole: `64 KiB`, `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    let (scale, unit) = (1024u64.pow(power), UNITS[power as usize]);
    if bytes.is_multiple_of(scale) {
        format!("{} {unit}", bytes / scale)
    } else {
        format!("{:.1} {unit}", bytes as f64 / scale as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_powers_of_1024_in_any_case() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            ("64K", 64 << 10),
            ("64mb", 64 << 20),
            ("4GiB", 4 << 30),
            ("1.5g", 3 << 29),
            ("16 TiB", 16 << 40),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", ".", "K", "-1", "1.2.3", "12x", "1kk", "1e9", "६४K"] {
            assert_eq!(parse_size(text), Err(SizeError::Malformed), "{text}");
        }
        assert_eq!(parse_size("16E"), Err(SizeError::TooLarge));
        assert_eq!(parse_size(&"9".repeat(50)), Err(SizeError::TooLarge));
    }
}
