//! Fits the model of a link to its frames.

mod change;
mod radios;
mod screen;
mod space;
mod trial;
mod walk;

use cba_proto::csi::Link;

pub(crate) use self::change::{Change, RECENT_FRAMES};
pub(crate) use self::screen::{Profiles, Screen, are_twins};
pub(crate) use self::space::noise;
pub(crate) use self::trial::passes;
pub(crate) use self::walk::{clear_frames, has_echoes_of, has_radios_of};
use crate::component::{Component, MAX_COMPONENTS};
use crate::model::{Ground, Model, Parameters, Quality};
use crate::pattern::{Pattern, Scatter};
use crate::reading::{self, Reading};
use crate::scorer::Scorer;
use crate::space::Space;
use crate::statistics::quantile;
use crate::track::Track;
use crate::tuning::tuning;

/// The model of a link, from a walk through the same radios if there is one, and else beside what else the
/// receiver hears. If nothing of it can be credited to the room, its ground is [`Ground::Nothing`].
pub(crate) fn link(
    link: &Link,
    track: &Track,
    walk: Option<&[Reading]>,
    heard: &Profiles<'_>,
) -> Option<Model> {
    let (grid, profile_db) = (&track.grid, track.profile_db());
    let (readings, spectra) = reading::spectra(grid, &track.readings);
    let (own, noise) = (space::covariance(grid, &spectra), noise(grid, &spectra));
    let smoothed_noise =
        noise / grid.len() as f32 * reading::windows(&readings).count() as f32 / readings.len() as f32;
    let empty = Model::new(Parameters {
        link: *link,
        ground: Ground::Nothing,
        space: Space { basis: vec![Pattern::default(); grid.len()], ..Space::default() },
        components: Vec::new(),
        drift: Vec::new(),
        candidates: Vec::new(),
        quality: Quality { noise, ..Quality::default() },
        profile_db,
    })?;

    let (mut tried, mut close) = (0, 0);
    let (ground, space, credited) = match walk {
        Some([]) => return Some(empty),
        Some(walk) => {
            let walk = walk::without_rests(grid, &readings, walk);
            let space = space::measured(grid, &reading::spectra(grid, walk).1, &own, smoothed_noise)?;
            let impostors = trial::nats_of_walk(grid, walk, &readings, &own, smoothed_noise)?;
            (tried, close) =
                (impostors.len(), impostors.iter().filter(|&&nats| nats > tuning().threshold).count());
            // The more came close, the further beyond them the places that the walk missed may reach.
            let excess = impostors.iter().fold(0.0, |most: f32, nats| most.max(nats - tuning().threshold));
            let offset = excess + (close.max(1) as f32).ln();
            (Ground::Calibration, Space { offset, ..space }, readings.clone())
        }
        None => {
            let screen = Screen::new(link, grid, &empty.parameters.profile_db, heard);
            let Some((ground, echoes)) = screen.ground(&spectra, noise) else { return Some(empty) };
            let space =
                space::assumed(grid, &own, quantile(echoes.iter().flatten().copied(), 0.5), smoothed_noise)?;
            (
                ground,
                space,
                readings.iter().zip(echoes).filter_map(|(&reading, db)| db.and(Some(reading))).collect(),
            )
        }
    };
    let [all, credited] =
        [&readings, &credited].map(|readings| reading::observations(grid, &space.basis, readings));
    let components = Component::fit(&space, &credited, (credited.len() as f32).recip(), MAX_COMPONENTS);
    let mut scatter = Scatter::default();
    all.iter().for_each(|one| scatter.add(&one.pattern));
    let usual = trial::usual_score(&space, &all, &credited);
    let quality = Quality {
        usual,
        best: quantile(Scorer::new(&space, components.iter()).nats(&all), 0.75)
            .min(tuning().max_nats)
            .max(usual),
        variety: scatter.variety(),
        noise,
        impostors: 1 + tried as u16,
        close: close as u16,
    };
    let model = Model::new(Parameters { ground, space, components, quality, ..empty.parameters.clone() })?;
    Some(if trial::passes_mirror_image(&model, &readings) { empty } else { model })
}
