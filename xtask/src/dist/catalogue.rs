//! What each package holds. Its fixed files are in `packaging/NAME`.

pub(super) struct Package {
    pub(super) name: &'static str,
    pub(super) summary: &'static str,
    pub(super) programs: &'static [Program],
    /// The crates of TAs, which come as images and not as programs.
    pub(super) ta_sources: &'static [&'static str],
    /// The features that its crates are built with.
    pub(super) features: &'static [&'static str],
    /// The packages that it needs, other than the C library.
    pub(super) depends: &'static [&'static str],
    /// Further lines of its control file.
    pub(super) relations: &'static str,
    /// The units that an operator may enable.
    pub(super) units: &'static [&'static str],
    /// Whether its service runs as a user of the package's name.
    pub(super) has_account: bool,
}

pub(super) struct Program {
    pub(super) name: &'static str,
    /// Its crate.
    pub(super) source: &'static str,
}

pub(super) const HOST: [&Package; 3] = [&SERVER, &SENSOR, &TOOLS];
pub(super) const DEVICE: [&Package; 2] = [&CLIENT, &SENSOR];

const PLAIN: Package = Package {
    name: "",
    summary: "",
    programs: &[],
    ta_sources: &[],
    features: &[],
    depends: &[],
    relations: "",
    units: &[],
    has_account: false,
};
const CBA: Program = Program { name: "cba", source: "cba-ca" };

const SERVER: Package = Package {
    name: "cba-server",
    summary: "server that enrols devices and signs their proofs",
    programs: &[Program { name: "cba-server", source: "cba-server" }],
    depends: &["passwd"],
    relations: "Suggests: ca-certificates, postgresql\n",
    units: &["cba-server.service"],
    has_account: true,
    ..PLAIN
};

const SENSOR: Package = Package {
    name: "cba-sensor",
    summary: "service that measures the WiFi channel for a device",
    programs: &[Program { name: "cba-sensor", source: "csi-sensor" }],
    depends: &["passwd"],
    relations: "Recommends: iproute2, iw\n",
    units: &["cba-sensor.service"],
    has_account: true,
    ..PLAIN
};

const TOOLS: Package = Package {
    name: "cba-tools",
    summary: "capture tools, and the client without OP-TEE",
    programs: &[Program { name: "cba-csi", source: "csi-tool" }, CBA],
    ..PLAIN
};

const CLIENT: Package = Package {
    name: "cba-client",
    summary: "client of the trusted application on OP-TEE",
    programs: &[CBA],
    features: &["optee"],
    depends: &["libteec2"],
    relations: "Recommends: cba-ta\nConflicts: cba-tools\n",
    units: &["cba-watch.service", "cba-flush.timer"],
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
