//! The picture of an evaluation: how the scores are spread, and what each threshold would cost.

use cba_chart::{Area, Drawn, FAINT, FONT, Figure, INK, LINES, axes, centred, frame};
use plotters::prelude::*;

use super::rates::{Labelled, Rates, trade_off};
use super::report::percent;

const BARS: usize = 60;

pub(super) struct Picture<'a> {
    pub(super) name: String,
    /// Those that had a template.
    pub(super) trials: &'a [Labelled],
    pub(super) rates: &'a Rates,
}

impl Figure for Picture<'_> {
    fn size(&self) -> (u32, u32) {
        (1100, 500)
    }

    fn draw<B: DrawingBackend>(&self, page: &Area<B>) -> Drawn<B> {
        let refused = self.rates.refused_enrolments.count;
        let (heading, body) = page.split_vertically(if refused > 0 { 84 } else { 64 });
        let Rates { genuine, impostor, far, frr, eer, .. } = self.rates;
        let rates = [("FAR", far), ("FRR", frr), ("EER", eer)];
        let rates =
            rates.iter().filter_map(|(name, rate)| Some(format!("{name} {}", percent(rate.as_ref()?.rate))));
        let rates = rates.collect::<Vec<_>>().join(", ");
        centred(&heading, &self.name, 24, INK, 10)?;
        centred(
            &heading,
            &format!("{genuine} genuine and {impostor} impostor trials: {rates}"),
            15,
            FAINT,
            40,
        )?;
        if refused > 0 {
            let note = format!(
                "refused enrolments: {refused} of {}; the EER and the charts leave them out",
                self.rates.enrolments
            );
            centred(&heading, &note, 15, FAINT, 60)?;
        }
        let (left, right) = body.split_horizontally(620);
        self.draw_scores(&left)?;
        self.draw_trade_off(&right)
    }
}

impl Picture<'_> {
    fn of_kind(&self, same: bool) -> impl Iterator<Item = &Labelled> {
        self.trials.iter().filter(move |trial| trial.same == same)
    }

    fn draw_scores<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let top = self.trials.iter().map(|trial| trial.decision.score).fold(9.0, f32::max) + 1.0;
        let width = top / BARS as f32;
        let shares = |same: bool| {
            let count = self.of_kind(same).count();
            let mut shares = [0.0_f32; BARS];
            for trial in self.of_kind(same) {
                shares[((trial.decision.score / width) as usize).min(BARS - 1)] += 100.0 / count as f32;
            }
            shares
        };
        let kinds = [("same place", shares(true)), ("another place", shares(false))];
        let tallest = kinds.iter().flat_map(|kind| kind.1).fold(1.0, f32::max);

        let mut chart = frame(area).build_cartesian_2d(0.0..top, 0.0..1.05 * tallest)?;
        let whole = |value: &f32| format!("{value}");
        axes(&mut chart.configure_mesh())
            .x_desc("score at the decision")
            .y_desc("share of its kind (%)")
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .draw()?;
        for ((name, shares), colour) in kinds.into_iter().zip(LINES) {
            let style = colour.mix(0.7).filled();
            let bar = |(at, share): (usize, f32)| {
                Rectangle::new([(at as f32 * width, 0.0), ((at + 1) as f32 * width, share)], style)
            };
            chart
                .draw_series(shares.into_iter().enumerate().filter(|bar| bar.1 > 0.0).map(bar))?
                .label(name)
                .legend(move |(x, y)| Rectangle::new([(x, y - 6), (x + 14, y + 6)], style));
        }
        let font = (FONT, 14).into_font().color(&INK);
        chart.configure_series_labels().position(SeriesLabelPosition::UpperRight).label_font(font).draw()
    }

    fn draw_trade_off<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        // The axes are logarithmic, and no errors at all are drawn on their lower edge.
        let edge = |trials: usize| 10_f64.powf((100.0 / (2 * trials.max(5)) as f64).log10().floor());
        let [left, bottom] = [false, true].map(|same| edge(self.of_kind(same).count()));
        let point = |(far, frr): (f64, f64)| ((100.0 * far).max(left), (100.0 * frr).max(bottom));
        let mut chart =
            frame(area).build_cartesian_2d((left..100.0).log_scale(), (bottom..100.0).log_scale())?;
        let short = |value: &f64| format!("{}", *value as f32);
        axes(&mut chart.configure_mesh())
            .x_desc("false accepts (%); the dot is the matcher's own decision")
            .y_desc("false rejects (%)")
            .x_label_formatter(&short)
            .y_label_formatter(&short)
            .draw()?;
        if self.rates.eer.is_none() {
            return Ok(());
        }
        let errors = |same: bool| {
            let wrong = self.of_kind(same).filter(|trial| trial.decision.accepted != same);
            wrong.count() as f64 / self.of_kind(same).count() as f64
        };
        let curve: Vec<_> = trade_off(self.trials).into_iter().map(point).collect();
        chart.draw_series([PathElement::new(curve, LINES[0].stroke_width(2))])?;
        chart.draw_series([Circle::new(point((errors(false), errors(true))), 5, LINES[1].filled())]).map(drop)
    }
}
