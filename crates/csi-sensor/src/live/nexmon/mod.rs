//! A Broadcom radio with Nexmon's CSI firmware.

mod claim;
mod nexutil;
mod program;
mod socket;

use std::{path::PathBuf, time::Duration};

use cba_proto::csi::Width;
use csi_capture::sim::chanspec;

use self::{
    claim::Claim,
    nexutil::Nexutil,
    program::{IP, IW},
    socket::{Interface, Socket},
};
use super::{Heard, Medium, Radio, RadioError, Tuning};
use crate::source::Driver;

/// The interface that puts the patched driver in monitor mode. Nothing is read from it.
const MONITOR: &str = "mon0";
/// The channels that access points use, the commonest first.
const LIKELY_CHANNELS: [u8; 38] = [
    36, 1, 6, 11, 44, 149, 40, 48, 100, 52, 157, 116, 153, 161, 132, 56, 60, 64, 104, 108, 112, 120, 124,
    128, 136, 140, 144, 165, 13, 2, 3, 4, 5, 7, 8, 9, 10, 12,
];

pub(crate) struct Settings {
    pub(crate) interface: String,
    pub(crate) channel: u8,
    pub(crate) width: Width,
    pub(crate) antennas: u8,
    pub(crate) driver: Option<Driver>,
    pub(crate) nexutil: PathBuf,
}

pub(crate) struct Nexmon {
    settings: Settings,
    claim: Option<Claim>,
    socket: Option<Socket>,
}

impl Nexmon {
    pub(crate) fn new(settings: Settings) -> Self {
        Self { settings, claim: None, socket: None }
    }

    fn driver(&self) -> Driver {
        let release = || std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        self.settings.driver.unwrap_or_else(|| usual_driver(&release()))
    }

    fn start_monitoring(&self, nexutil: &Nexutil<'_>) -> Result<&'static str, RadioError> {
        let name = self.settings.interface.as_str();
        match self.driver() {
            Driver::Patched => {
                if Interface::find(MONITOR).is_none() {
                    IW.run(&["dev", name, "interface", "add", MONITOR, "type", "monitor"])?;
                }
                IP.run(&["link", "set", MONITOR, "up"])?;
                Ok("monitor mode is on, through mon0 (patched driver)")
            }
            Driver::Stock => {
                // Power saving only thins the frames out, so the sensor works without iw too.
                let _ = IW.run(&["dev", name, "set", "power_save", "off"]);
                nexutil.monitor()?;
                Ok("monitor mode is on, in the firmware (stock driver)")
            }
        }
    }
}

impl Radio for Nexmon {
    fn tuning_for(&self, wanted: Tuning) -> Tuning {
        Tuning {
            channel: wanted.channel.or(Some(self.settings.channel)),
            width: wanted.width.or(Some(self.settings.width)),
        }
    }

    fn channels(&self, width: Option<Width>) -> Vec<u8> {
        let (own, width) = (self.settings.channel, width.unwrap_or(self.settings.width));
        let others = LIKELY_CHANNELS.into_iter().filter(|&channel| channel != own);
        std::iter::once(own).chain(others).filter(|&channel| chanspec(channel, width).is_some()).collect()
    }

    fn arm(&mut self, tuning: Tuning, passed: &mut dyn FnMut(&str)) -> Result<(), RadioError> {
        let Settings { interface: name, antennas, nexutil, .. } = &self.settings;
        let chanspec = tuning.channel.zip(tuning.width).and_then(|(channel, width)| chanspec(channel, width));
        let chanspec = chanspec.ok_or(RadioError::NoSuchChannel(tuning))?;
        self.socket = None;

        // Looked up each time, because the interface is made anew when its driver restarts.
        let interface = Interface::find(name).ok_or_else(|| RadioError::NoInterface(name.clone()))?;
        passed(&format!("the interface {name} exists"));
        // Tried before anything is changed, since missing rights explain every later failure.
        let open = || Socket::open(&interface).map_err(|cause| RadioError::Socket(name.clone(), cause));
        open()?;
        passed("this user may read its packets");
        if self.claim.is_none() {
            self.claim = Some(Claim::on(name)?);
        }
        if !interface.is_up {
            IP.run(&["link", "set", name, "up"])?;
        }
        passed(&format!("{name} is up"));

        let nexutil = Nexutil::new(nexutil, name, self.driver());
        nexutil.chanspec()?;
        passed("nexutil reaches the firmware");
        nexutil.collect(chanspec, *antennas)?;
        nexutil.check_collecting()?;
        passed("the firmware collects CSI");
        passed(self.start_monitoring(&nexutil)?);
        match nexutil.chanspec()? {
            found if found == chanspec => passed(&format!("the radio is on {tuning}")),
            found => return Err(RadioError::WrongChanspec { wanted: tuning, chanspec, found }),
        }
        // Opened last, so that it holds no packet from before the radio was ready.
        self.socket = Some(open()?);
        Ok(())
    }

    fn receive(&mut self, raw: &mut Vec<u8>) -> Result<Option<Heard>, RadioError> {
        let received = self
            .socket
            .as_ref()
            .map_or(Err(std::io::ErrorKind::NotConnected.into()), |socket| socket.receive(raw));
        received.map_err(|cause| RadioError::InterfaceLost(self.settings.interface.clone(), cause))
    }

    fn medium(&self) -> Medium {
        Medium::Ethernet
    }

    /// Beacons come ten times a second, so this much silence suggests that the firmware has stopped.
    fn patience(&self) -> Option<Duration> {
        Some(Duration::from_secs(5))
    }

    fn advice_on_silence(&self) -> String {
        "choose a channel on which an access point sends OFDM frames (most 2.4 GHz beacons are not)".into()
    }

    fn advice_on_wrong_channel(&self) -> String {
        format!("take {} from NetworkManager or wpa_supplicant", self.settings.interface)
    }
}

/// Nexmon patches the driver up to Linux 5, and uses the stock one from 6 on.
fn usual_driver(kernel_release: &str) -> Driver {
    match kernel_release.split('.').next().map(str::parse) {
        Some(Ok(..=5_u32)) => Driver::Patched,
        _ => Driver::Stock,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_tells_the_driver() {
        let drivers = ["4.19.97-v7l+", "5.10.92-v8+", "6.6.51+rpt-rpi-2712", "10.1.0"].map(usual_driver);
        assert_eq!(drivers, [Driver::Patched, Driver::Patched, Driver::Stock, Driver::Stock]);
    }
}
