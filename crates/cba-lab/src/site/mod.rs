//! What surrounds a device: its server on the host's loopback, and its sensor there or in a VM.

mod link;
mod service;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

pub use self::link::{Fault, Link};
pub use self::service::Service;
use crate::files;
use crate::machine::{SENSOR_ADDRESS, Vm};
use crate::process::Run;
use crate::programs::Programs;

/// The folders of the server's and the sensor's state, and the sensor's pairing, within a site's folder.
pub const SERVER_DIR: &str = "server";
pub const SENSOR_DIR: &str = "sensor";
pub const PAIRING: &str = "pairing.txt";
const SENSOR_VM_PORT: u16 = 7444;

pub struct Site {
    programs: Programs,
    dir: PathBuf,
    pub server_link: Link,
    pub sensor_link: Link,
    server: Option<Service>,
    sensor: Option<Service>,
    sensor_vm: Option<Vm>,
    /// Numbers the logs and the simulated captures, and seeds those.
    serial: u32,
}

impl Site {
    /// Sets up a server and a sensor in a new `dir`, for a device that finds the host at `host`.
    /// The server runs; the sensor starts with its first capture.
    pub fn create(programs: &Programs, dir: &Path, host: &str) -> Result<Self> {
        Self::with_sensor_in(None, programs, dir, host)
    }

    /// The same, with the sensor in a VM if there is one. Only that VM then has the sensor's folder.
    pub(crate) fn with_sensor_in(
        vm: Option<Vm>,
        programs: &Programs,
        dir: &Path,
        host: &str,
    ) -> Result<Self> {
        files::fresh_dir(dir)?;
        let mut site = Self { sensor_vm: vm, ..Self::open(programs, dir, Link::new()?, Link::new()?) };
        let (home, address) = match &site.sensor_vm {
            Some(vm) => (vm.share(), format!("{SENSOR_ADDRESS}:{SENSOR_VM_PORT}")),
            None => (dir, format!("{host}:{}", site.sensor_link.port())),
        };
        let mut init = site.command("cba-sensor", &format!("init --dir {SENSOR_DIR} --address {address}"));
        files::write(dir.join(PAIRING), init.current_dir(home).text()?)?;
        site.operate(&format!("init --address {host}:{}", site.server_link.port()))?;
        site.start_server()?;
        Ok(site)
    }

    /// The site in `dir`, with nothing running.
    pub fn open(programs: &Programs, dir: &Path, server_link: Link, sensor_link: Link) -> Self {
        let (programs, dir) = (programs.clone(), dir.to_owned());
        Self {
            programs,
            dir,
            server_link,
            sensor_link,
            server: None,
            sensor: None,
            sensor_vm: None,
            serial: 0,
        }
    }

    /// The most that a proof of this site's device can claim.
    pub fn assurance(&self) -> &'static str {
        if self.sensor_vm.is_some() { "isolated" } else { "tee" }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Runs one of the operator's commands, and returns what it prints.
    pub fn operate(&self, arguments: &str) -> Result<String> {
        self.server_command(arguments).text()
    }

    /// An invite for a device that uses this site's sensor.
    pub fn invite(&self, device: &str, options: &str) -> Result<String> {
        self.operate(&format!("invite {device} --sensor {PAIRING} {options}"))
    }

    pub fn pairing(&self) -> Result<String> {
        files::read_text(self.dir.join(PAIRING))
    }

    /// Adds a line to the server's configuration, and restarts it.
    pub fn configure_server(&mut self, line: &str) -> Result<()> {
        let path = self.dir.join(SERVER_DIR).join("server.toml");
        files::write(&path, format!("{line}\n{}", files::read_text(&path)?))?;
        self.start_server()
    }

    pub fn start_server(&mut self) -> Result<()> {
        self.server = None;
        let log = self.new_file("server", "log");
        let server = Service::start(&mut self.server_command("serve"), &log)?;
        self.server_link.route(server.address);
        self.server = Some(server);
        Ok(())
    }

    /// A second way to the running server.
    pub fn another_server_link(&self) -> Result<Link> {
        let link = Link::new()?;
        link.route(self.server.as_ref().context("the server is not running")?.address);
        Ok(link)
    }

    /// Stops the server cleanly, so that its folder can be copied.
    pub fn stop_server(&mut self) -> Result<()> {
        self.server.take().map_or(Ok(()), Service::stop)
    }

    /// Has a new sensor process replay `capture`, and returns the one that served before.
    pub fn replay(&mut self, capture: &Path) -> Result<Option<Service>> {
        let (log, serve) = (self.new_file("sensor", "log"), format!("serve --dir {SENSOR_DIR} --replay"));
        let sensor = match &self.sensor_vm {
            Some(vm) => {
                let copy = format!("capture-{}", self.serial);
                files::copy(capture, vm.share().join(&copy))?;
                Service::start_in(vm, &format!("cba-sensor {serve} {copy}"), &log)?
            }
            None => Service::start(self.command("cba-sensor", &serve).arg(capture), &log)?,
        };
        self.resume(sensor)
    }

    /// Lets an earlier sensor process go on from where it stopped.
    pub(crate) fn resume(&mut self, sensor: Service) -> Result<Option<Service>> {
        match &self.sensor_vm {
            // In a VM, nc does what the link does on the host.
            Some(vm) => drop(
                vm.run(&format!(
                    "echo exec nc 127.0.0.1 {} >/tmp/route
                     listens() {{ netstat -ltn | grep -q ':{SENSOR_VM_PORT} '; }}
                     listens || nc -ll -p {SENSOR_VM_PORT} -e sh /tmp/route &
                     until listens; do sleep 0.1; done",
                    sensor.address.port()
                ))?
                .succeeded()?,
            ),
            None => self.sensor_link.route(sensor.address),
        }
        Ok(self.sensor.replace(sensor))
    }

    /// Leads the device to the server of one site and the sensor of another. Either may be this one.
    pub fn route_to(&self, server: &Self, sensor: &Self) {
        for (link, service) in [(&self.server_link, &server.server), (&self.sensor_link, &sensor.sensor)] {
            if let Some(service) = service {
                link.route(service.address);
            }
        }
    }

    /// Writes a simulated capture whose frames no earlier one of this site has.
    pub fn simulate(&mut self, options: &str) -> Result<PathBuf> {
        let capture = self.new_file("simulated", "pcap");
        let mut simulate = self.command("cba-csi", &format!("simulate --seed {} {options}", self.serial));
        simulate.arg("-o").arg(&capture).text()?;
        Ok(capture)
    }

    /// Has the sensor replay a new simulated capture.
    pub fn replay_simulated(&mut self, options: &str) -> Result<()> {
        let capture = self.simulate(options)?;
        self.replay(&capture).map(drop)
    }

    fn new_file(&mut self, stem: &str, extension: &str) -> PathBuf {
        self.serial += 1;
        self.dir.join(format!("{stem}-{}.{extension}", self.serial))
    }

    fn server_command(&self, arguments: &str) -> Command {
        self.command("cba-server", &format!("{arguments} --dir {SERVER_DIR}"))
    }

    fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = self.programs.command(program);
        command.current_dir(&self.dir).args(arguments.split_whitespace());
        command
    }
}
