//! Configures the build for the secure world.

fn main() {
    #[cfg(feature = "optee")]
    cba_ta_build::configure("cf06c1aa-d7e5-48c5-8781-b4718faff7a3", cba_ta_build::Instances::Single);
}
