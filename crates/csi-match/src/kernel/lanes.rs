//! Vector arithmetic, so that each loop is written once for every instruction set.

/// Numbers in a row: the lanes of the widest vector.
pub(crate) const ROW: usize = 16;

pub(super) type Row = [f32; ROW];

/// A value of the implementing type proves that the processor has its instructions.
pub(super) trait Lanes: Copy {
    type Vector: Copy;
    const LANES: usize;
    const REGISTERS: usize;

    fn splat(self, value: f32) -> Self::Vector;
    /// The `part`-th vector of a row.
    fn load(self, row: &Row, part: usize) -> Self::Vector;
    fn store(self, row: &mut Row, part: usize, vector: Self::Vector);
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sqrt(self, vector: Self::Vector) -> Self::Vector;
    /// `sum + a * b`
    fn mul_add(self, a: Self::Vector, b: Self::Vector, sum: Self::Vector) -> Self::Vector;
    /// `sum - a * b`
    fn mul_sub(self, a: Self::Vector, b: Self::Vector, sum: Self::Vector) -> Self::Vector;
    /// The first half of `a0, b0, a1, b1, …`, bit for bit.
    fn zip_low(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The second half.
    fn zip_high(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Each lane's low 16 bits, read as a signed number.
    fn low_i16(self, words: Self::Vector) -> Self::Vector;
    /// The same of its high 16 bits.
    fn high_i16(self, words: Self::Vector) -> Self::Vector;

    /// Swaps the rows and columns of the square that the first [`Self::LANES`] vectors make.
    #[inline(always)]
    fn transpose(self, vectors: &mut [Self::Vector; ROW]) {
        let half = Self::LANES / 2;
        for _ in 0..Self::LANES.ilog2() {
            let before = *vectors;
            for at in 0..half {
                vectors[2 * at] = self.zip_low(before[at], before[half + at]);
                vectors[2 * at + 1] = self.zip_high(before[at], before[half + at]);
            }
        }
    }
}

/// A loop for any instruction set. `run` and all that it calls must be inlined, or they lose the instructions.
pub(super) trait Work<T = ()> {
    fn run<L: Lanes>(self, lanes: L) -> T;
}

/// Implements [`Lanes`] with a function for each operation.
macro_rules! implement_lanes {
    (
        $name:ident, $vector:ty, lanes: $lanes:literal, registers: $registers:literal,
        load: $load:path, store: $store:path, splat: $splat:path,
        $($method:ident($($argument:ident),+): $function:path,)+
    ) => {
        // SAFETY, for each method: a `self` exists only where the processor has the instructions, and `load`
        // and `store` stay within a checked slice.
        #[allow(unsafe_code, reason = "SIMD intrinsics")]
        impl $crate::kernel::lanes::Lanes for $name {
            type Vector = $vector;
            const LANES: usize = $lanes;
            const REGISTERS: usize = $registers;

            #[inline(always)]
            fn load(self, row: &$crate::kernel::lanes::Row, part: usize) -> $vector {
                let values = &row.as_chunks::<$lanes>().0[part];
                unsafe { $load(values.as_ptr()) }
            }

            #[inline(always)]
            fn store(self, row: &mut $crate::kernel::lanes::Row, part: usize, vector: $vector) {
                let values = &mut row.as_chunks_mut::<$lanes>().0[part];
                unsafe { $store(values.as_mut_ptr(), vector) }
            }

            #[inline(always)]
            fn splat(self, value: f32) -> $vector {
                unsafe { $splat(value) }
            }

            $(
                #[inline(always)]
                fn $method(self, $($argument: $vector),+) -> $vector {
                    unsafe { $function($($argument),+) }
                }
            )+
        }
    };
}

/// Defines a type that proves the presence of some target features, and runs work with them.
macro_rules! define_proof {
    ($name:ident, $detect:ident($($feature:tt),+)) => {
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct $name(());

        impl $name {
            pub(super) fn detect() -> Option<Self> {
                ($(std::arch::$detect!($feature))&&+).then_some(Self(()))
            }

            #[allow(unsafe_code, reason = "SIMD intrinsics")]
            pub(super) fn run<T>(self, work: impl $crate::kernel::lanes::Work<T>) -> T {
                $(#[target_feature(enable = $feature)])+
                fn run<T>(proof: $name, work: impl $crate::kernel::lanes::Work<T>) -> T {
                    work.run(proof)
                }
                // SAFETY: only `detect` makes a `self`.
                unsafe { run(self, work) }
            }
        }
    };
}

pub(super) use {define_proof, implement_lanes};
