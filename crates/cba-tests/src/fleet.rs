//! One operator's server and a sensor, in a folder of their own.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicU8, Ordering},
};

use cba_proto::text::Block;
use csi_sensor::testing::TestSensor;
use tempfile::TempDir;

use crate::{Device, Outcome, Running, recording, run};

/// A loopback address that nothing else uses, so that a server can stop and come back on it.
pub fn own_address() -> String {
    static COUNT: AtomicU8 = AtomicU8::new(1);
    let [_, top, high, low] = std::process::id().to_be_bytes();
    let count = COUNT.fetch_add(1, Ordering::Relaxed);
    format!("127.{}.{high}.{low}:{}", 64 + top, 20_000 + u16::from(count))
}

/// A running server with its folder `S`, and a sensor whose pairing is `pairing.txt`.
pub struct Fleet {
    server: Option<Running>,
    /// The sensor of every device.
    pub sensor: TestSensor,
    /// The server's address.
    pub address: String,
    dir: TempDir,
}

impl Fleet {
    /// Starts a fleet, with these lines added to the server's configuration.
    pub fn start(configuration: &str) -> Self {
        let (dir, address) = (tempfile::tempdir().unwrap(), own_address());
        let mut fleet = Self { server: None, sensor: TestSensor::start([]), address, dir };
        fleet.operate(&format!("init --address {}", fleet.address));
        fleet.write("pairing.txt", fleet.sensor.pairing().to_text().unwrap());
        fleet.write(
            "S/server.toml",
            fs::read_to_string(fleet.dir().join("S/server.toml")).unwrap() + configuration,
        );
        fleet.start_server();
        fleet
    }

    /// The folder in which commands run.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a file there.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.dir().join(name), content).unwrap();
    }

    /// Runs a command line there.
    pub fn run(&self, line: &str) -> Outcome {
        run(self.dir(), line)
    }

    /// The output of a `cba-server` command that must succeed.
    #[track_caller]
    pub fn operate(&self, arguments: &str) -> String {
        self.run(&format!("cba-server {arguments} --dir S")).done()
    }

    /// Kills the server.
    pub fn stop_server(&mut self) {
        self.server = None;
    }

    /// Starts the server.
    pub fn start_server(&mut self) {
        self.server = Some(Running::start(self.dir(), "cba-server serve --dir S"));
    }

    /// The running server's log.
    pub fn server_log(&self) -> String {
        self.server.as_ref().unwrap().log()
    }

    /// An invite for a device with the fleet's sensor. Options may follow the name.
    pub fn invite(&self, name_and_options: &str) -> String {
        self.operate(&format!("invite {name_and_options} --sensor pairing.txt --assurance software"))
    }

    /// Has the sensor hear a new simulated recording of a place.
    pub fn move_to(&self, place: u32) {
        self.sensor.replay(recording(place).seconds(3000).frames());
    }

    /// Has the sensor hear a new simulated recording in which it is carried around.
    pub fn carry_around(&self) {
        self.sensor.replay(recording(0).walking().seconds(3000).frames());
    }

    /// A device with empty storage in the folder `name`.
    pub fn blank_device(&self, name: &str) -> Device {
        Device::boot(&self.dir().join(name))
    }

    /// A device that has taken its invite. Options may follow the name.
    pub fn invited_device(&self, name_and_options: &str) -> Device {
        let mut device = self.blank_device(name_and_options.split(' ').next().unwrap());
        device.provision(&self.invite(name_and_options)).unwrap();
        device
    }

    /// A device that is enrolled at simulated place 0, where the sensor stays.
    pub fn enrolled_device(&self, name_and_options: &str) -> Device {
        let mut device = self.invited_device(name_and_options);
        self.move_to(0);
        device.enrol().unwrap();
        device
    }
}
