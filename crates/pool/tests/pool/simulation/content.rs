//! What schedules write: windows on a few fixed tables, so that a write is remembered in a word, and
//! every write, and every address within it, has bytes of its own.

use std::ops::Range;
use std::sync::LazyLock;

/// The longest call.
pub const LONGEST: u64 = 256 << 10;
/// A prime, so that no two aligned addresses read alike.
const PERIOD: u64 = 524_287;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Texture {
    Zeros,
    Noise,
    /// Compresses to about a third.
    Text,
    /// Runs of the other three, of a few pages each.
    Patches,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Content {
    texture: Texture,
    shift: u32,
}

static TABLES: LazyLock<[Vec<u8>; 4]> = LazyLock::new(|| {
    let noise = crate::rig::noise(0, PERIOD).to_vec();
    let (zeros, mut text) = (vec![0; noise.len()], noise.clone());
    for line in text.chunks_exact_mut(32) {
        line[8..].fill(b'.');
    }
    let (mut patches, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    while patches.len() < noise.len() {
        let end = noise.len().min(patches.len() + random.usize(1000..16_000));
        patches.extend_from_slice(&[&zeros, &noise, &text][random.usize(..3)][patches.len()..end]);
    }
    [zeros, noise, text, patches].map(|table| [&table, &table[..LONGEST as usize]].concat())
});

impl Content {
    pub const ZEROS: Self = Self {
        texture: Texture::Zeros,
        shift: 0,
    };

    pub fn new(texture: Texture, random: &mut fastrand::Rng) -> Self {
        let shift = random.u32(..PERIOD as u32);
        Self { texture, shift }
    }

    /// Its bytes at these addresses.
    pub fn at(self, range: &Range<u64>) -> &'static [u8] {
        let start = (range.start + u64::from(self.shift)) % PERIOD;
        &TABLES[self.texture as usize][start as usize..][..(range.end - range.start) as usize]
    }
}
