//! Without a calibration, only frames that no radios could have caused are credited to the room.

use std::sync::Arc;

use cba_proto::csi::Link;

use super::radios::Radios;
use crate::cluster;
use crate::component::MAX_COMPONENTS;
use crate::grid::{Grid, Spectrum};
use crate::model::Ground;
use crate::pattern::Direction;
use crate::statistics::quantile;
use crate::tuning::tuning;

/// Two profiles that differ by less are of one radio with two addresses, or as good as that.
const TWIN_DB: f32 = 0.3;

/// The amplitude profile of each link that a receiver hears, in dB.
pub(crate) type Profiles<'a> = [(&'a Link, &'a [f32])];

pub(crate) struct Screen {
    radios: Arc<Radios>,
    /// The link's mean powers.
    mean: Vec<f32>,
    /// The powers of the other transmitters that the same receiver hears on the same band.
    company: Vec<Vec<f32>>,
}

impl Screen {
    pub(crate) fn new(link: &Link, grid: &Grid, profile_db: &[f32], heard: &Profiles<'_>) -> Self {
        let is_comparable = |other: &Link| {
            other.transmitter != link.transmitter
                && Link { transmitter: link.transmitter, channel: link.channel, ..*other } == *link
        };
        let mut distinct = vec![profile_db];
        for &(_, profile_db) in heard.iter().filter(|(other, _)| is_comparable(other)) {
            if !distinct.iter().any(|known| are_twins(known, profile_db)) {
                distinct.push(profile_db);
            }
        }
        let powers = |profile_db: &&[f32]| profile_db.iter().map(|db| 10_f32.powf(db / 10.0)).collect();
        Self {
            radios: Radios::of(grid),
            mean: powers(&profile_db),
            company: distinct[1..].iter().map(powers).collect(),
        }
    }

    /// The best ground on which a link is credited, and [`Self::echoes_db`] on that ground.
    pub(super) fn ground(&self, spectra: &[Spectrum], noise: f32) -> Option<(Ground, Vec<Option<f32>>)> {
        let groups = groups(spectra);
        let first = if hop(spectra.iter(), 0.25, noise) { Ground::Hopping } else { Ground::Echoes };
        [first, Ground::Company]
            .into_iter()
            .map(|ground| (ground, self.of_groups(ground, spectra, &groups, noise)))
            .find(|(ground, echoes)| {
                let credited = spectra.iter().zip(echoes).filter_map(|(spectrum, db)| db.and(Some(spectrum)));
                match ground {
                    // One pattern among flat beams may be the router's copies.
                    Ground::Hopping => hop(credited, 0.0, noise),
                    // A steady link that passes now and then is only near the bar.
                    _ => credited.count() > echoes.len() / 2,
                }
            })
    }

    /// For each frame that is credited on this ground, the dB of it that no radios explain. `noise` is a share.
    pub(crate) fn echoes_db(&self, ground: Ground, spectra: &[Spectrum], noise: f32) -> Vec<Option<f32>> {
        self.of_groups(ground, spectra, &groups(spectra), noise)
    }

    fn of_groups(
        &self,
        ground: Ground,
        spectra: &[Spectrum],
        groups: &[Vec<usize>],
        noise: f32,
    ) -> Vec<Option<f32>> {
        let mut echoes = vec![None; spectra.len()];
        for group in groups {
            let centre = cluster::centre(group.iter().map(|&at| (spectra[at], 1.0)));
            let powers = centre.powers(self.mean.len());
            // Half of the noise that is left in the centre changes its amplitudes.
            let noise_db = 20.0 / std::f32::consts::LN_10 * (noise / 2.0 / group.len() as f32).sqrt();
            let db = self.credit(ground, &powers, noise_db);
            group.iter().for_each(|&at| echoes[at] = db);
        }
        echoes
    }

    fn credit(&self, ground: Ground, powers: &[f32], noise_db: f32) -> Option<f32> {
        let (tuning, left) = (tuning(), self.radios.unexplained(powers));
        let reaches = |db: f32, least: f32| db >= least.hypot(noise_db);
        // What it has in common with most other transmitters is the receiver's.
        let apart = self.company.iter().map(|other| self.radios.unexplained_between(powers, other));
        let apart = if self.company.is_empty() { f32::INFINITY } else { quantile(apart, 0.5) };
        let is_of_copies = left.by_plain_copies < tuning.copies_leave * left.by_filters;
        let (is_credited, db) = match ground {
            Ground::Echoes => (
                reaches(left.by_anything, tuning.alone_db) && reaches(apart, tuning.company_db),
                left.by_anything,
            ),
            // Each beam gives the copies other strengths, so close ones could explain any channel. But what a
            // pattern has in common with the link's others is the radios'.
            Ground::Hopping => (
                reaches(left.by_filters, tuning.hopping_db)
                    && reaches(self.radios.unexplained_between(powers, &self.mean), tuning.beam_db)
                    && reaches(apart, tuning.company_db)
                    && !is_of_copies,
                left.by_anything,
            ),
            Ground::Company => {
                let least = if self.company.len() < 2 { tuning.alone_db } else { tuning.company_db };
                let stands_out = apart.is_finite() && reaches(apart, least);
                (
                    stands_out && reaches(left.by_filters, tuning.company_db) && !is_of_copies,
                    left.by_plain_copies,
                )
            }
            Ground::Calibration | Ground::Nothing => (false, 0.0),
        };
        is_credited.then_some(db.min(apart))
    }
}

/// Whether more than this share of the pairs of some frames are unrelated.
fn hop<'a>(spectra: impl Iterator<Item = &'a Spectrum> + Clone, share: f32, noise: f32) -> bool {
    let some = Vec::from_iter(spectra.clone().step_by(spectra.count().div_ceil(64).max(1)));
    let similarities = some.iter().flat_map(|one| some.iter().map(|other| one.similarity(other)));
    // Noise makes frames unlike too, and people seldom change half of a frame.
    !some.is_empty() && quantile(similarities, share) < 0.5 * (1.0 - noise).max(0.0).powi(2)
}

fn groups(spectra: &[Spectrum]) -> Vec<Vec<usize>> {
    cluster::groups(
        &Vec::from_iter(spectra.iter().map(|&spectrum| (spectrum, 1.0))),
        tuning().radius,
        MAX_COMPONENTS,
    )
}

/// Takes two amplitude profiles in dB.
pub(crate) fn are_twins(one: &[f32], other: &[f32]) -> bool {
    let squares: f32 = one.iter().zip(other).map(|(one, other)| (one - other).powi(2)).sum();
    one.len() == other.len() && squares < TWIN_DB.powi(2) * one.len() as f32
}
