//! Rules out the stored fingerprints that share no band with a recording. Few do share one, and no branch could
//! foresee which.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod plain;
#[cfg(target_arch = "x86_64")]
mod x86;

/// The values that the bands of a recording's fingerprints have.
pub(super) enum Sieve {
    Plain(plain::Tables),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Nibbles),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Bitmaps),
}

impl Sieve {
    /// Those that this processor runs and that suit a recording of so many frames, the fastest first.
    pub(super) fn available(frames: usize) -> impl Iterator<Item = Self> {
        let makers: [fn(usize) -> Option<Self>; _] = [
            #[cfg(target_arch = "x86_64")]
            |_| avx512::Bitmaps::new().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            |frames| (frames <= avx2::MAX_FRAMES).then(avx2::Nibbles::new)?.map(Self::Avx2),
            |_| Some(Self::plain()),
        ];
        makers.into_iter().filter_map(move |make| make(frames))
    }

    pub(super) fn fastest(frames: usize) -> Self {
        Self::available(frames).next().unwrap_or_else(Self::plain)
    }

    fn plain() -> Self {
        Self::Plain(plain::Tables::new())
    }

    pub(super) fn refill(&mut self, prints: &[u64]) {
        match self {
            Self::Plain(sieve) => sieve.refill(prints),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(sieve) => sieve.refill(prints),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(sieve) => sieve.refill(prints),
        }
    }

    /// Gives each band with each of a block that has one of its values, and maybe with a few others. Those with
    /// vectors are faster than the memory, so they start to load the `upcoming` bytes.
    #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
    pub(super) fn for_each_sharing(&self, block: &[[u8; 8]], upcoming: &[u8], visit: impl FnMut(usize, u64)) {
        match self {
            Self::Plain(sieve) => sieve.for_each_sharing(block, visit),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(sieve) => sieve.for_each_sharing(block, upcoming, visit),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(sieve) => sieve.for_each_sharing(block, upcoming, visit),
        }
    }
}
