//! Talks to the firmware through `nexutil`, which can exit with 0 having reached nothing.
//! So every setting is read back. One that was built with USE_VENDOR_CMD=1 hangs on any error instead.

use std::path::Path;

use base64ct::{Base64, Encoding};

use super::program::{Finished, Program};
use crate::{live::RadioError, source::Driver};

/// Any firmware answers this.
const CHANSPEC: &str = "-k";
const PARAMETERS_LEN: usize = 34;
/// "ch": an unanswered request for the chanspec leaves its own name in the buffer.
const UNANSWERED: u16 = 0x6863;

const WRONG_BUILD: &str = "this nexutil needs Nexmon's patched driver; build it with USE_VENDOR_CMD=1";
const NO_DRIVER: &str = "Nexmon's patched brcmfmac is not loaded, and each reboot loses it; load it again with \
    `make install-firmware` in nexmon_csi";
const NO_CAPABILITY: &str =
    "it lacks CAP_NET_ADMIN; run the sensor as root, or with that as an ambient capability";
const NO_ANSWER: &str = "the firmware does not answer: check that the interface is up, that the sensor has \
    CAP_NET_ADMIN, and that nexutil was built for this driver";
const NO_CSI: &str = "the firmware does not collect CSI; install the one from nexmon_csi";
const NO_MONITOR: &str = "monitor mode stays off; with Nexmon's patched brcmfmac, give --driver patched";

pub(super) struct Nexutil<'a> {
    program: Program<&'a Path>,
    interface: String,
    driver: Driver,
}

impl<'a> Nexutil<'a> {
    pub(super) fn new(path: &'a Path, interface: &str, driver: Driver) -> Self {
        let if_missing = "build it from Nexmon's utilities, or give its path with --nexutil";
        Self {
            program: Program { path, if_missing, if_failed: NO_ANSWER },
            interface: format!("-I{interface}"),
            driver,
        }
    }

    /// Tunes the radio and starts collecting.
    pub(super) fn collect(&self, chanspec: u16, antennas: u8) -> Result<(), RadioError> {
        let (length, value) =
            (format!("-l{PARAMETERS_LEN}"), format!("-v{}", parameters(chanspec, antennas)));
        self.ask(&["-s500", "-b", &length, &value], NO_CSI, |_| Some(()))
    }

    pub(super) fn check_collecting(&self) -> Result<(), RadioError> {
        // The answer is a hex dump, which starts with its offset.
        self.ask(&["-g501", "-l4"], NO_CSI, |output| (hex_after("0x000000:", output)? == 1).then_some(()))
    }

    pub(super) fn monitor(&self) -> Result<(), RadioError> {
        self.ask(&["-m1"], NO_MONITOR, |_| Some(()))?;
        self.ask(&["-m"], NO_MONITOR, |output| (hex_after("monitor:", output)? != 0).then_some(()))
    }

    pub(super) fn chanspec(&self) -> Result<u16, RadioError> {
        let read = |output: &str| hex_after("chanspec:", output).filter(|&chanspec| chanspec != UNANSWERED);
        self.ask(&[CHANSPEC], self.program.if_failed, read)
    }

    fn ask<T>(
        &self,
        args: &[&str],
        remedy: &'static str,
        read: fn(&str) -> Option<T>,
    ) -> Result<T, RadioError> {
        let finished = match self.run(args) {
            Err(RadioError::Hung { command, remedy: crashed }) => {
                let is_alive = args != [CHANSPEC] && self.run(&[CHANSPEC]).is_ok();
                let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
                let otherwise =
                    if passes_on_net_admin(&status) == Some(false) { NO_CAPABILITY } else { crashed };
                return Err(RadioError::Hung { command, remedy: if is_alive { remedy } else { otherwise } });
            }
            finished => finished?,
        };
        if finished.output.contains("Protocol not supported") {
            return Err(finished.into_error(if self.driver == Driver::Patched {
                NO_DRIVER
            } else {
                WRONG_BUILD
            }));
        }
        read(&finished.output).filter(|_| finished.succeeded).ok_or_else(|| finished.into_error(remedy))
    }

    fn run(&self, args: &[&str]) -> Result<Finished, RadioError> {
        self.program.finish(&[&[self.interface.as_str()], args].concat())
    }
}

/// Whether the programs that a process starts have CAP_NET_ADMIN, by its /proc/PID/status.
fn passes_on_net_admin(status: &str) -> Option<bool> {
    const NET_ADMIN: u64 = 1 << 12;
    let field =
        |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).map(str::split_whitespace);
    let is_root = field("Uid:")?.nth(1)? == "0";
    let set = field(if is_root { "CapBnd:" } else { "CapAmb:" })?.next()?;
    Some(u64::from_str_radix(set, 16).ok()? & NET_ADMIN != 0)
}

/// What `makecsiparams` prints for the first stream on so many cores, without filters: the firmware holds
/// only four transmitters, so the sensor filters for itself.
fn parameters(chanspec: u16, antennas: u8) -> String {
    const COLLECT: u8 = 1;
    const FIRST_STREAM: u8 = 0x10;
    let [low, high] = chanspec.to_le_bytes();
    let mut bytes = [0; PARAMETERS_LEN];
    bytes[..4].copy_from_slice(&[low, high, COLLECT, FIRST_STREAM | ((1 << antennas) - 1)]);
    Base64::encode_string(&bytes)
}

fn hex_after(label: &str, output: &str) -> Option<u16> {
    let rest = output.lines().find_map(|line| line.strip_prefix(label))?;
    let digits =
        rest.trim_start().trim_start_matches("0x").split(|char: char| !char.is_ascii_hexdigit()).next()?;
    u16::from_str_radix(digits, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_those_of_makecsiparams() {
        assert_eq!(parameters(0xe02a, 1), "KuABEQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA==");
        assert_eq!(Base64::decode_vec(&parameters(0x1006, 4)).unwrap()[..4], [0x06, 0x10, 1, 0x1f]);
    }

    #[test]
    fn only_root_and_ambient_capabilities_reach_nexutil() {
        let passes = |user: u32, bounding: u64, ambient: u64| {
            passes_on_net_admin(&format!(
                "Uid:\t7\t{user}\t7\t7\nCapBnd:\t{bounding:016x}\nCapAmb:\t{ambient:016x}\n"
            ))
        };
        let cases = [
            passes(0, 0x3000, 0),
            passes(0, 0x2000, 0),
            passes(7, 0x3000, 0x2000),
            passes(7, 0x3000, 0x3000),
        ];
        assert_eq!(cases, [true, false, false, true].map(Some));
    }

    #[test]
    fn answers_are_found_among_other_lines() {
        assert_eq!(hex_after("chanspec:", "WARN: slow\nchanspec: 0xe02a, 36/80\n"), Some(0xe02a));
        assert_eq!(hex_after("0x000000:", "0x000000: 01 00 00 00      ....\n"), Some(1));
        assert_eq!(hex_after("chanspec:", "ERR: failed to get chanspec\n"), None);
        assert_eq!(hex_after("monitor:", "monitor: \n"), None);
    }
}
