//! Configures the build for the secure world.

fn main() {
    #[cfg(feature = "optee")]
    cba_ta_build::configure("e4c3dd7c-377d-450a-bb24-8c8b22e79047", cba_ta_build::Instances::Single);
}
