//! What each package holds. Its fixed files are in `packaging/NAME`.

pub(super) struct Package {
    pub(super) name: &'static str,
    pub(super) summary: &'static str,
    pub(super) programs: &'static [Program],
    /// The crates of TAs, which come as images and not as programs.
    pub(super) ta_sources: &'static [&'static str],
    pub(super) library: Option<LibraryPart>,
    /// The features that its crates are built with.
    pub(super) features: &'static [&'static str],
    /// The packages that it needs, other than the C library.
    pub(super) depends: &'static [&'static str],
    /// Further lines of its control file.
    pub(super) relations: &'static str,
    /// The units that an operator may enable.
    pub(super) units: &'static [&'static str],
    /// Whether it also has the files in `packaging/disks`.
    pub(super) opens_disks: bool,
    /// Whether its service runs as a user of the package's name.
    pub(super) has_account: bool,
    /// Where its services keep keys, which outlive a purge.
    pub(super) folders: &'static [&'static str],
}

/// Which files of the C library a package has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LibraryPart {
    Runtime,
    Development,
}

pub(super) const LIBRARY_SOURCE: &str = "cba-verifier-c";

pub(super) struct Program {
    pub(super) name: &'static str,
    /// Its crate.
    pub(super) source: &'static str,
}

/// The server's is the first.
pub(super) const HOST: [&Package; 5] = [&SERVER, &SENSOR, &TOOLS, &LIBRARY, &LIBRARY_DEV];
pub(super) const DEVICE: [&Package; 2] = [&CLIENT, &SENSOR];

const PLAIN: Package = Package {
    name: "",
    summary: "",
    programs: &[],
    ta_sources: &[],
    library: None,
    features: &[],
    depends: &[],
    relations: "",
    units: &[],
    opens_disks: false,
    has_account: false,
    folders: &[],
};
const CBA: Program = Program { name: "cba", source: "cba-ca" };

pub(super) const SERVER: Package = Package {
    name: "cba-server",
    summary: "server that enrols devices and signs their proofs",
    programs: &[Program { name: "cba-server", source: "cba-server" }],
    // Webhooks over HTTPS are checked against the system's roots.
    depends: &["ca-certificates", "passwd"],
    relations: "Suggests: postgresql\n",
    units: &["cba-server.service"],
    folders: &["/var/lib/cba-server"],
    has_account: true,
    ..PLAIN
};

pub(super) const SENSOR: Package = Package {
    name: "cba-sensor",
    summary: "service that measures the WiFi channel for a device",
    programs: &[Program { name: "cba-sensor", source: "csi-sensor" }],
    depends: &["passwd"],
    relations: "Recommends: iproute2, iw\n",
    units: &["cba-sensor.service"],
    folders: &["/var/lib/cba-sensor"],
    has_account: true,
    ..PLAIN
};

pub(super) const TOOLS: Package = Package {
    name: "cba-tools",
    summary: "capture tools, and the client without OP-TEE",
    programs: &[Program { name: "cba-csi", source: "csi-tool" }, CBA],
    relations: "Suggests: clevis, cryptsetup-bin, jose\n",
    units: &["cba-watch-soft.service", "cba-watch-tpm.service", "cba-disk.socket"],
    opens_disks: true,
    folders: &["/var/lib/cba-tee", "/var/lib/cba-tpm", "/var/lib/cba-watch"],
    ..PLAIN
};

const LIBRARY: Package = Package {
    name: "libcbaverify0",
    summary: "library that verifies proofs",
    library: Some(LibraryPart::Runtime),
    ..PLAIN
};

const LIBRARY_DEV: Package = Package {
    name: "libcbaverify-dev",
    summary: "library that verifies proofs: header and static build",
    library: Some(LibraryPart::Development),
    relations: concat!("Depends: libcbaverify0 (= ", env!("CARGO_PKG_VERSION"), ")\n"),
    ..PLAIN
};

pub(super) const CLIENT: Package = Package {
    name: "cba-client",
    summary: "client of the trusted application on OP-TEE",
    programs: &[CBA],
    features: &["optee"],
    depends: &["libteec2"],
    relations: "Recommends: cba-ta\nSuggests: clevis, cryptsetup-bin, jose\nConflicts: cba-tools\n",
    units: &["cba-watch.service", "cba-flush.timer", "cba-disk.socket"],
    opens_disks: true,
    folders: &["/var/lib/cba-watch"],
    ..PLAIN
};

pub(super) const TAS: Package = Package {
    name: "cba-ta",
    summary: "signed trusted applications for OP-TEE",
    ta_sources: &["cba-ta", "csi-pta-bridge"],
    features: &["optee"],
    relations: "Recommends: tee-supplicant\n",
    ..PLAIN
};
