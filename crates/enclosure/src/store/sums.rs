//! The checksum of a page. A page of zeros has the checksum 0, so holes in both files agree, and a
//! written page that has since become a hole does not.

/// The bytes that one checksum covers.
pub(crate) const PAGE: u64 = 4096;
/// The bytes of one checksum.
pub(crate) const SUM: u64 = 4;
/// The pages whose checksums fill one page of their file.
pub(crate) const SUMS_PER_PAGE: u64 = PAGE / SUM;
const CRC_OF_ZEROS: u32 = 0x98f9_4189;

pub(crate) type Sum = [u8; SUM as usize];
pub(crate) const ZERO_SUM: Sum = [0; SUM as usize];
type Page = [u8; PAGE as usize];

/// The checksum of each page of `data`, which is whole pages.
pub(crate) fn sums_of(data: &[u8]) -> Vec<Sum> {
    let stored = |crc: u32| (crc ^ CRC_OF_ZEROS).to_le_bytes();
    let pages: &[Page] = data.as_chunks().0;
    let mut sums = Vec::with_capacity(pages.len());
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        for four in pages.as_chunks().0 {
            // SAFETY: the processor has SSE 4.2.
            sums.extend(unsafe { side_by_side(four) }.map(stored));
        }
    }
    let rest = pages[sums.len()..].iter();
    sums.extend(rest.map(|page| stored(crc_fast::crc32_iscsi(page))));
    sums
}

/// The CRC32C of four pages. A library has to cut one page into streams and join their results, and
/// stalls on memory at each page's start. Pages are streams already, and we know which come next.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn side_by_side(pages: &[Page; 4]) -> [u32; 4] {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_crc32_u64, _mm_prefetch};

    const WORDS_PER_LINE: usize = 8;
    let mut crcs = [u64::from(u32::MAX); 4];
    for line in 0..PAGE as usize / (8 * WORDS_PER_LINE) {
        let first = line * WORDS_PER_LINE;
        for page in pages {
            let next = page.as_ptr().wrapping_add(size_of_val(pages) + 8 * first);
            _mm_prefetch::<_MM_HINT_T1>(next.cast());
        }
        for word in first..first + WORDS_PER_LINE {
            for (crc, page) in crcs.iter_mut().zip(pages) {
                *crc = _mm_crc32_u64(*crc, u64::from_le_bytes(page.as_chunks().0[word]));
            }
        }
    }
    crcs.map(|crc| !(crc as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_of_zeros_has_the_checksum_of_a_hole() {
        assert_eq!(sums_of(&[0; 5 * PAGE as usize]), [ZERO_SUM; 5]);
    }

    #[test]
    fn any_number_of_pages_at_any_alignment_have_their_crc32c() {
        let mut bytes = vec![0; 14 * PAGE as usize];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for count in 0..14 {
            let data = &bytes[count..][..count * PAGE as usize];
            let crcs = data.chunks(PAGE as usize).map(crc_fast::crc32_iscsi);
            let expected = crcs.map(|crc| (crc ^ CRC_OF_ZEROS).to_le_bytes());
            assert_eq!(sums_of(data), expected.collect::<Vec<_>>());
        }
    }
}
