//! Parity lanes: copies if K is 1, else XOR if M is 1, else Reed-Solomon.
//!
//! Each works on columns of [`COLUMN`] bytes, so any aligned part of a lane can be made again from
//! the same part of K others.

use bytes::Bytes;
use jbod_device::spare::Buffer;

use crate::Redundancy;

pub const COLUMN: u32 = 64;

/// The parity for `data`, whose lanes have one length, a multiple of [`COLUMN`].
pub fn encode(data: &[Bytes], parity: usize) -> Vec<Bytes> {
    match (data, parity) {
        (_, 0) => Vec::new(),
        ([only], _) => vec![only.clone(); parity],
        ([first, others @ ..], 1) => vec![xor(first, others)],
        _ => {
            let lanes = reed_solomon_simd::encode(data.len(), parity, data);
            let lanes = lanes.expect("8+3 and whole columns are supported");
            lanes.into_iter().map(Bytes::from).collect()
        }
    }
}

/// The data lane `wanted`, from exactly K `others`, each with its number.
pub fn reconstruct(shape: Redundancy, others: &[(usize, Bytes)], wanted: usize) -> Option<Bytes> {
    let ((_, first), rest) = others
        .split_first()
        .filter(|_| others.len() == shape.data())?;
    match (shape.data(), shape.parity()) {
        (1, _) => Some(first.clone()),
        (_, 1) => Some(xor(first, rest.iter().map(|(_, lane)| lane))),
        (k, m) => {
            let lanes = others.iter().map(|(number, lane)| (*number, lane));
            let data = lanes.clone().filter(|&(number, _)| number < k);
            let parity = lanes.filter_map(|(number, lane)| Some((number.checked_sub(k)?, lane)));
            let mut restored = reed_solomon_simd::decode(k, m, data, parity).ok()?;
            restored.remove(&wanted).map(Bytes::from)
        }
    }
}

fn xor<'a>(first: &[u8], others: impl IntoIterator<Item = &'a Bytes>) -> Bytes {
    let mut sum = Buffer::with_room(first.len());
    sum.end().extend_from_slice(first);
    for other in others {
        let (columns, _) = sum.as_chunks_mut::<16>();
        for (sum, other) in columns.iter_mut().zip(other.as_chunks::<16>().0) {
            *sum = (u128::from_ne_bytes(*sum) ^ u128::from_ne_bytes(*other)).to_ne_bytes();
        }
    }
    sum.into()
}

/// Every way to choose `count` of `items`.
pub fn choices<T: Clone>(items: &[T], count: usize) -> impl Iterator<Item = Vec<T>> {
    let masks = (0_u32..1 << items.len()).filter(move |mask| mask.count_ones() as usize == count);
    masks.map(move |mask| {
        let chosen = (0..).zip(items).filter(|(at, _)| mask >> at & 1 == 1);
        chosen.map(|(_, item)| item.clone()).collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored pools depend on these very bytes, which a round trip would not notice changing.
    #[test]
    fn the_code_is_the_one_that_pools_have_stored() {
        let sums = [(2, 2), (2, 3), (4, 2), (4, 3), (8, 3)].map(|(k, m)| {
            let lane = |lane: u8| {
                Bytes::from_iter((0..128).map(|at: u8| at.wrapping_mul(2 * lane + 3) ^ lane))
            };
            let data: Vec<_> = (0..k).map(lane).collect();
            crc_fast::crc32_iscsi(&encode(&data, m).concat())
        });
        assert_eq!(
            sums,
            [3523368263, 469684647, 3617598022, 2306841084, 3804402578]
        );
    }

    #[test]
    fn any_columns_of_a_lane_come_back_from_any_k_others() {
        let mut random = fastrand::Rng::with_seed(1);
        for (k, m) in [
            (1, 1),
            (1, 3),
            (2, 1),
            (8, 1),
            (2, 2),
            (2, 3),
            (4, 2),
            (8, 3),
        ] {
            let mut noise = || Bytes::from_iter((0..256).map(|_| random.u8(..)));
            let data: Vec<_> = (0..k).map(|_| noise()).collect();
            let lanes = [data.clone(), encode(&data, m.into())].concat();
            let wanted = usize::from(k - 1);
            let parts = lanes.iter().map(|lane| lane.slice(64..192)).enumerate();
            let others: Vec<_> = parts.filter(|(number, _)| *number != wanted).collect();
            for chosen in choices(&others, k.into()) {
                let lane = reconstruct(Redundancy::new(k, m).unwrap(), &chosen, wanted);
                assert_eq!(lane.unwrap(), data[wanted].slice(64..192), "{k}+{m}");
            }
        }
    }
}
