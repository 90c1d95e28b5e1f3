//! Each VM's share of the machine. Without Xen there is the device alone.

/// For its folder, its console and two network cards.
pub(super) const TRANSPORTS_PER_VM: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
pub struct Slot {
    pub(super) name: &'static str,
    pub(super) has_tee: bool,
    /// Which of QEMU's virtio transports is its first.
    pub(super) first_transport: u64,
    /// Where its RAM starts under Xen.
    pub(crate) memory: u64,
    /// Where Xen finds what it boots.
    modules: u64,
}

impl Slot {
    pub const DEVICE: Self =
        Self { name: "device", has_tee: true, first_transport: 0, memory: 0x8000_0000, modules: 0x6200_0000 };
    pub(crate) const SENSOR: Self = Self {
        name: "sensor",
        has_tee: false,
        first_transport: 8,
        memory: 0xa000_0000,
        modules: 0x6a00_0000,
    };
    pub(super) const BOTH: [Self; 2] = [Self::DEVICE, Self::SENSOR];

    pub(crate) fn transport_address(self, number: u64) -> u64 {
        0xa00_0000 + 0x200 * (self.first_transport + number)
    }

    pub(super) fn own_tree(self) -> String {
        format!("{}.dtb", self.name)
    }

    /// Its kernel, initial RAM disk and device tree under Xen, each with its address.
    pub(super) fn modules(self) -> [(String, u64); 3] {
        [("Image".into(), 0), ("initrd".into(), 64 << 20), (self.own_tree(), 112 << 20)]
            .map(|(file, offset)| (file, self.modules + offset))
    }
}
