//! The payload of a STAGES request: writes, and a flush at the end of each stage.

use bytes::{Buf, BufMut, Bytes};

use super::{Failure, MAX_PAYLOAD, Reason};

/// The bytes before a stage's writes, and before the data of each write.
const COUNT: usize = 4;
const HEAD: usize = 12;
const MOST_STAGES: usize = 4;
const MOST_WRITES: usize = 256;

/// Groups of writes, each with its address, that fit in one request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stages(Vec<Vec<(u64, Bytes)>>);

impl Stages {
    /// `None` if that is nothing, or too much for one request.
    pub fn new(stages: Vec<Vec<(u64, Bytes)>>) -> Option<Self> {
        let stages = Self(stages);
        let fits = (1..=MOST_STAGES).contains(&stages.0.len())
            && stages.writes().count() <= MOST_WRITES
            && stages.payload_len() <= MAX_PAYLOAD as usize;
        fits.then_some(stages)
    }

    /// The writes of each stage.
    pub fn iter(&self) -> impl Iterator<Item = &[(u64, Bytes)]> {
        self.0.iter().map(Vec::as_slice)
    }

    fn writes(&self) -> impl Iterator<Item = &(u64, Bytes)> {
        self.0.iter().flatten()
    }

    pub(super) fn data_len(&self) -> usize {
        self.writes().map(|(_, data)| data.len()).sum()
    }

    fn payload_len(&self) -> usize {
        self.0.len() * COUNT + self.writes().count() * HEAD + self.data_len()
    }

    pub(super) fn encode(&self) -> Bytes {
        let mut payload = Vec::with_capacity(self.payload_len());
        for stage in &self.0 {
            payload.put_u32(stage.len() as u32);
            for (address, data) in stage {
                payload.put_u64(*address);
                payload.put_u32(data.len() as u32);
                payload.put_slice(data);
            }
        }
        payload.into()
    }

    pub(super) fn parse(payload: Bytes) -> Result<Self, Failure> {
        let invalid = || Failure::new(Reason::Invalid, "stages that are cut short or too many");
        Self::decode(payload).ok_or_else(invalid)
    }

    fn decode(mut payload: Bytes) -> Option<Self> {
        let mut stages = Vec::new();
        while !payload.is_empty() {
            let count = payload.try_get_u32().ok()? as usize;
            if count > MOST_WRITES || stages.len() == MOST_STAGES {
                return None;
            }
            let write = |_| {
                let address = payload.try_get_u64().ok()?;
                let len = payload.try_get_u32().ok()? as usize;
                (len <= payload.len()).then(|| (address, payload.split_to(len)))
            };
            stages.push((0..count).map(write).collect::<Option<_>>()?);
        }
        Self::new(stages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stages_have_the_documented_bytes_and_no_other_length_passes_for_them() {
        let stages = Stages::new(vec![vec![], vec![(258, "ab".into())]]).unwrap();
        let payload = stages.encode();
        assert_eq!(
            *payload,
            *b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\x01\x02\0\0\0\x02ab"
        );
        assert_eq!(Stages::parse(payload.clone()), Ok(stages));
        for len in (0..payload.len()).filter(|len| *len != COUNT) {
            assert!(Stages::parse(payload.slice(..len)).is_err(), "{len}");
        }
    }

    #[test]
    fn too_many_stages_writes_or_bytes_are_refused() {
        assert!(Stages::parse(vec![0; COUNT * MOST_STAGES].into()).is_ok());
        assert!(Stages::parse(vec![0; COUNT * (MOST_STAGES + 1)].into()).is_err());
        assert!(Stages::parse(vec![0xff; 100].into()).is_err());
        let stages = |count, len| Stages::new(vec![vec![(0, vec![0; len].into()); count]]);
        assert!(stages(MOST_WRITES, 1).is_some() && stages(MOST_WRITES + 1, 1).is_none());
        let longest = MAX_PAYLOAD as usize - COUNT - HEAD;
        assert!(stages(1, longest).is_some() && stages(1, longest + 1).is_none());
    }
}
