//! The lists of trials, and the source that each comes from.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use csi_capture::sim::{RoomSize, Simulation};

use crate::{files, paths};

pub(super) const SIMULATED: &str = "simulated";
/// The draws of radios and a room at each kind of site, and the other places of each.
const DRAWS: u64 = 100;
const OTHER_PLACES: u32 = 10;

pub(super) struct List {
    /// Lists of one source are left out together.
    pub(super) source: &'static str,
    pub(super) name: String,
    pub(super) path: PathBuf,
    /// The highest FAR that the product may have on it, in per cent.
    pub(super) max_far: f64,
}

/// The lists of the corpus, those in the folder of `placements`, and those that [`simulate`] wrote.
pub(super) fn all(placements: &Path, simulated: &Path) -> Vec<List> {
    let list = |source, dir: &Path, name: &str| List {
        source,
        name: format!("{}/{name}.csv", files::name(dir)),
        path: dir.join(format!("{name}.csv")),
        max_far: if source == "placements" && name.ends_with("calibrated") { 0.5 } else { 0.3 },
    };
    let of_set =
        |source, dir: &Path, names: &[&str]| Vec::from_iter(names.iter().map(|name| list(source, dir, name)));
    let corpus = paths::corpus();
    let of_placements = ["trials", "trials-settled", "trials-calibrated", "trials-settled-calibrated"];
    let sets = [
        of_set("csu", &corpus.join("csu"), &["trials"]),
        of_set("csu", &corpus.join("lenient"), &["trials"]),
        of_set("occupied", &corpus.join("occupied"), &["trials", "trials-settled"]),
        of_set("polyu", &corpus.join("polyu"), &["trials-same-day", "trials-week"]),
        of_set("placements", placements, &of_placements),
        of_set(SIMULATED, simulated, &["trials", "trials-calibrated"]),
    ];
    sets.into_iter().flatten().collect()
}

/// Writes captures of unkind radios and two lists. Without them, no list but `placements` would have a calibration.
pub(super) fn simulate(dir: &Path) -> Result<()> {
    files::fresh_dir(dir)?;
    let (mut plain, mut calibrated) =
        ("enrol,probe,same\n".to_owned(), "enrol,probe,same,calibration\n".to_owned());
    for size in [RoomSize::Small, RoomSize::Large, RoomSize::Open] {
        for draw in 0..DRAWS {
            let site =
                Simulation::default().rate(4.0).transmitters(1).room_size(size).room(draw).radios(draw);
            let record = |what: &str, simulation: Simulation| {
                let (name, mut bytes) = (format!("{size:?}-{draw}-{what}.pcap"), Vec::new());
                simulation.write(&mut bytes)?;
                files::write(dir.join(&name), bytes).map(|()| name)
            };
            let walk = record("walk", site.walking().seed(9).seconds(50))?;
            let enrol = record("enrol", site.seconds(30))?;
            for place in 0..=OTHER_PLACES {
                let probe = record(&place.to_string(), site.place(place).seed(1).seconds(10))?;
                let row = format!("{enrol},{probe},{}", u8::from(place == 0));
                writeln!(plain, "{row}")?;
                writeln!(calibrated, "{row},{walk}")?;
            }
        }
    }
    files::write(dir.join("trials.csv"), plain)?;
    files::write(dir.join("trials-calibrated.csv"), calibrated)
}
