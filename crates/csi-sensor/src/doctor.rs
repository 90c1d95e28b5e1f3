//! `cba-sensor doctor`: takes each step that `serve` would, and says what is missing.

use std::{fmt::Display, ops::ControlFlow, path::Path, time::Duration};

use cba_proto::wire::Address;

use crate::{census::Census, directory::Directory, error::Error, log::say, server, source::Source};

/// Prints a line for each step as it ends.
#[derive(Default)]
pub(crate) struct Doctor {
    pub(crate) has_found_fault: bool,
}

impl Doctor {
    pub(crate) fn check_folder(&mut self, dir: Option<&Path>, listen: Option<Address>) -> PortState {
        let paired_address = match dir.map(Directory::at) {
            Some(directory) => self.check_directory(&directory),
            None => {
                self.fail("no folder is named; give --dir, as made by `cba-sensor init`");
                None
            }
        };
        let Some(address) = listen.or(paired_address) else { return PortState::NotTaken };
        match server::bind(&address) {
            Ok(_) => say("ok", format_args!("the sensor can listen on {address}")),
            Err(error) => {
                self.fail(&error);
                if error.is_port_taken() {
                    return PortState::Taken;
                }
            }
        }
        PortState::NotTaken
    }

    fn check_directory(&mut self, directory: &Directory) -> Option<Address> {
        let address = directory.identity().map_err(|error| self.fail(error)).ok()?.sensor.address;
        let file = directory.file();
        say("ok", format_args!("{} holds a sensor, paired as {address}", file.display()));
        if directory.is_exposed() {
            self.fail(format_args!("others can read its key; run `chmod 600 {}`", file.display()));
        }
        Some(address)
    }

    pub(crate) fn check_source(
        &mut self,
        source: Result<Source, Error>,
        port: PortState,
        listen_for: Duration,
    ) {
        let census = source.and_then(|source| match source {
            Source::Capture(path) => Census::of_capture(&path).map(Some),
            Source::Radio(_) if port == PortState::Taken => {
                say("note", "the radio was left alone, since a running sensor may be using it");
                Ok(None)
            }
            Source::Radio(mut radio) => {
                Census::of_radio(&mut *radio, listen_for, |_| Ok(ControlFlow::Continue(()))).map(Some)
            }
        });
        match census {
            Ok(Some(census)) => self.has_found_fault |= !census.report(),
            Ok(None) => {}
            Err(error) => self.fail(error),
        }
    }

    fn fail(&mut self, what: impl Display) {
        self.has_found_fault = true;
        say("FAIL", what);
    }
}

/// Whether another program, probably a running sensor, has the port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PortState {
    Taken,
    NotTaken,
}
