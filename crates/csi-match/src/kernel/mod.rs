//! The loops that every frame of a proof goes through, with the best instructions that the processor has.

#[cfg(target_arch = "aarch64")]
mod arm;
mod batch;
mod complex;
mod density;
mod lanes;
mod patterns;
#[cfg(feature = "bench")]
pub(crate) mod peak;
mod plain;
#[cfg(test)]
pub(crate) mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use self::batch::{Batch, FRAMES};
pub(crate) use self::density::{Background, Family};
use self::lanes::{Lanes, Work};
pub(crate) use self::patterns::Patterns;

/// Lets the compiler use the fastest instructions for ordinary loops, whose results stay the same to the bit.
/// The closure, and all that it calls, must be inlined.
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    struct Ordinary<F>(F);
    impl<T, F: FnOnce() -> T> Work<T> for Ordinary<F> {
        #[inline(always)]
        fn run<L: Lanes>(self, _: L) -> T {
            self.0()
        }
    }
    Kernel::fastest().run(Ordinary(work))
}

/// An instruction set. A value exists only where the processor can run it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernel {
    Plain,
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(arm::Neon),
}

impl Kernel {
    /// Those that this processor runs, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            arm::Neon::detect().map(Self::Neon),
            Some(Self::Plain),
        ];
        kernels.into_iter().flatten()
    }

    pub(crate) fn fastest() -> Self {
        Self::available().next().unwrap_or(Self::Plain)
    }

    fn run<T>(self, work: impl Work<T>) -> T {
        match self {
            Self::Plain => work.run(plain::Plain),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(proof) => proof.run(work),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(proof) => proof.run(work),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(proof) => proof.run(work),
        }
    }

    #[cfg(any(test, feature = "bench"))]
    #[cfg_attr(test, allow(dead_code, reason = "of the tests, only tests/kernels.rs calls it"))]
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
        }
    }
}
