//! The options that say where measurements come from.

use std::path::PathBuf;

use cba_proto::csi::{MAX_ANTENNAS, Width};
use clap::{ArgGroup, ValueEnum, value_parser};

use crate::{error::Error, live::Radio};

const OTHERS_THAN_NEXMON: [&str; 2] = ["replay", "esp32"];

#[derive(Debug, clap::Args)]
#[command(group = ArgGroup::new("source").args(["replay", "nexmon", "esp32"]))]
pub(crate) struct SourceArgs {
    /// Plays a capture of any format once, or standard input for -
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,

    /// Records from a radio with Nexmon's CSI firmware, such as wlan0
    #[arg(long, value_name = "INTERFACE", value_parser = interface, help_heading = "Nexmon")]
    nexmon: Option<String>,
    /// The primary channel, for a device that sets none
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = value_parser!(u8).range(1..))]
    #[arg(conflicts_with_all = OTHERS_THAN_NEXMON, help_heading = "Nexmon")]
    channel: u8,
    /// 20, 40 or 80, for a device that sets none
    #[arg(long, value_name = "MHZ", default_value = "20", value_parser = width)]
    #[arg(conflicts_with_all = OTHERS_THAN_NEXMON, help_heading = "Nexmon")]
    bandwidth: Width,
    /// How many receive antennas to use; a Raspberry Pi has one
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=MAX_ANTENNAS.into()))]
    #[arg(conflicts_with_all = OTHERS_THAN_NEXMON, help_heading = "Nexmon")]
    antennas: u8,
    /// Which brcmfmac is loaded [default: patched up to Linux 5, stock from 6]
    #[arg(long, value_enum, conflicts_with_all = OTHERS_THAN_NEXMON, help_heading = "Nexmon")]
    driver: Option<Driver>,
    /// The nexutil program
    #[arg(long, value_name = "PATH", default_value = "nexutil")]
    #[arg(conflicts_with_all = OTHERS_THAN_NEXMON, help_heading = "Nexmon")]
    nexutil: PathBuf,

    /// Records from an ESP32 on a serial port, best named through /dev/serial/by-id/
    #[arg(long, value_name = "PORT", help_heading = "ESP32")]
    esp32: Option<PathBuf>,
    /// The speed that the firmware prints at
    #[arg(long, value_name = "N", default_value_t = 921_600, value_parser = value_parser!(u32).range(1200..))]
    #[arg(conflicts_with_all = ["replay", "nexmon"], help_heading = "ESP32")]
    baud: u32,
    /// Resets a board that has given no measurement for so long, up to 3600; 0 never does
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u16).range(..=3600))]
    #[arg(conflicts_with_all = ["replay", "nexmon"], help_heading = "ESP32")]
    reset_after: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Driver {
    /// Nexmon's own, which monitors through a second interface
    Patched,
    /// The kernel's own, with only the firmware replaced
    Stock,
}

pub(crate) enum Source {
    Capture(PathBuf),
    /// Not armed yet.
    Radio(Box<dyn Radio>),
}

impl SourceArgs {
    pub(crate) fn into_radio(self) -> Result<Box<dyn Radio>, Error> {
        match self.into_source() {
            Ok(Source::Radio(radio)) => Ok(radio),
            Ok(Source::Capture(_)) | Err(Error::NoSource) => Err(Error::NoRadio),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn into_source(self) -> Result<Source, Error> {
        #[cfg(target_os = "linux")]
        use crate::live::{esp32::Esp32, nexmon};
        match self {
            Self { replay: Some(path), .. } => Ok(Source::Capture(path)),
            Self { nexmon: None, esp32: None, .. } => Err(Error::NoSource),
            #[cfg(target_os = "linux")]
            Self { esp32: Some(port), baud, reset_after, .. } => {
                let reset_after = std::time::Duration::from_secs(reset_after.into());
                Ok(Source::Radio(Box::new(Esp32::new(port, baud, reset_after))))
            }
            #[cfg(target_os = "linux")]
            Self {
                nexmon: Some(interface), channel, bandwidth: width, antennas, driver, nexutil, ..
            } => {
                let settings = nexmon::Settings { interface, channel, width, antennas, driver, nexutil };
                Ok(Source::Radio(Box::new(nexmon::Nexmon::new(settings))))
            }
            #[cfg(not(target_os = "linux"))]
            _ => Err(crate::live::RadioError::Unsupported.into()),
        }
    }
}

fn width(text: &str) -> Result<Width, &'static str> {
    text.parse().ok().and_then(Width::from_mhz).ok_or("give 20, 40 or 80")
}

/// The name goes to other programs, which must not take it for an option.
fn interface(text: &str) -> Result<String, &'static str> {
    let is_name = (1..16).contains(&text.len()) && !text.starts_with('-');
    is_name.then(|| text.to_owned()).ok_or("give an interface's name, such as wlan0")
}
