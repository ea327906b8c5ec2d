//! Decimal fractions that mean what was typed: 0.29 of 100 is 29, where floating point gives 28.

use std::fmt;
use std::str::FromStr;

use crate::PolicyError;

const PLACES: usize = 36;
const ONE: u128 = 10u128.pow(PLACES as u32);
/// The square root of [`ONE`]. A limb below it can be multiplied by any `u64`.
const LIMB: u128 = 10u128.pow(PLACES as u32 / 2);

/// A number from 0 to 1, exact to 36 decimal places.
///
/// ```
/// let fraction: buffer_cache::Fraction = "0.29".parse()?;
/// assert_eq!(fraction.of(100), 29);
/// # Ok::<(), buffer_cache::PolicyError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fraction(u128);

impl Fraction {
    pub(crate) const fn percent(percent: u8) -> Self {
        Self(ONE / 100 * percent as u128)
    }

    pub(crate) fn complement(self) -> Self {
        Self(ONE - self.0)
    }

    /// This fraction of `whole`, rounded down.
    pub fn of(self, whole: u64) -> u64 {
        let whole = u128::from(whole);
        let (high, low) = (self.0 / LIMB, self.0 % LIMB);
        ((whole * high + whole * low / LIMB) / LIMB) as u64
    }
}

impl FromStr for Fraction {
    type Err = PolicyError;

    /// Takes `0.25`, `.25`, `1` or `2.5e-1`.
    fn from_str(text: &str) -> Result<Self, PolicyError> {
        parse(text).ok_or_else(|| PolicyError::NotAFraction(text.to_owned()))
    }
}

fn parse(text: &str) -> Option<Fraction> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (number, exponent) = match text.split_once(['e', 'E']) {
        Some((number, exponent)) => (number, exponent.parse::<i32>().ok()?),
        None => (text, 0),
    };
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    if whole.is_empty() && decimals.is_empty() {
        return None;
    }
    let mut power = PLACES as i64 + i64::from(exponent) + whole.len() as i64;
    let (mut scaled, mut truncated) = (0, false);
    for digit in whole.chars().chain(decimals.chars()) {
        power -= 1;
        match (digit.to_digit(10)?, usize::try_from(power)) {
            (0, _) => {}
            (_, Err(_)) => truncated = true,
            (digit, Ok(power @ ..=PLACES)) => {
                scaled += u128::from(digit) * 10u128.pow(power as u32);
            }
            _ => return None,
        }
    }
    (scaled + u128::from(truncated) <= ONE).then_some(Fraction(scaled))
}

impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0PLACES$}", self.0 / ONE, self.0 % ONE);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl fmt::Debug for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fractions_are_the_decimals_typed() {
        for (text, whole, part) in [
            ("0.29", 100, 29),
            (".57", 100, 57),
            ("2.9e-1", 100, 29),
            ("1", u64::MAX, u64::MAX),
            ("1.000", 7, 7),
            ("0", 7, 0),
            ("0.33333333333333333333333", 3, 0),
            ("0.33333333333333333333334", 3, 1),
        ] {
            let fraction: Fraction = text.parse().unwrap();
            assert_eq!(fraction.of(whole), part, "{text}");
            assert_eq!(fraction.to_string().parse(), Ok(fraction));
        }
    }

    #[test]
    fn other_text_is_refused() {
        let barely_over = format!("1.{}1", "0".repeat(50));
        let texts = "|.|-0.1|1.01|10|nan|0.5x|0.1.2|1e1|1e|0,5";
        for text in texts.split('|').chain([barely_over.as_str()]) {
            assert!(text.parse::<Fraction>().is_err(), "{text}");
        }
    }
}
