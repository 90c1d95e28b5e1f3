//! A line chart as inline SVG, with its legend below.

use std::ops::Range;

use cba_chart::{Area, Drawn, Figure, LINES, axes, frame};
use maud::{Markup, PreEscaped, Render, html};
use plotters::{element::DashedPathElement, prelude::*};

pub(super) const BLUE: RGBColor = LINES[0];
pub(super) const ORANGE: RGBColor = LINES[1];
pub(super) const GREEN: RGBColor = LINES[2];

/// No score, time or level comes near this, and axes cannot be laid out for every number.
const LARGEST: f32 = 1e6;

#[derive(Clone, Copy)]
pub(super) enum Stroke {
    Solid,
    /// With a dot at its last point.
    Ending,
    Dashed,
    Dotted,
    /// A dot at each point, and no line.
    Dots,
}

pub(super) struct Line {
    pub(super) name: &'static str,
    pub(super) colour: RGBColor,
    pub(super) stroke: Stroke,
    pub(super) points: Vec<[f32; 2]>,
}

impl Line {
    fn drawable_points(&self) -> impl Iterator<Item = (f32, f32)> {
        let finite = self.points.iter().filter(|[x, y]| x.is_finite() && y.is_finite());
        finite.map(|point| point.map(|value| value.clamp(-LARGEST, LARGEST)).into())
    }
}

pub(super) struct Chart {
    pub(super) x_name: &'static str,
    /// If given, the axis runs from so long ago to now, and the points lie below zero.
    pub(super) past: Option<f32>,
    pub(super) y_name: &'static str,
    /// The first is drawn on top.
    pub(super) lines: Vec<Line>,
}

/// A range that holds zero and the values, with `margin` of its length to spare at each end.
fn around(values: impl Iterator<Item = f32>, margin: f32) -> Range<f32> {
    let (low, high) = values.fold((0.0, 0.0), |(low, high), value| (value.min(low), value.max(high)));
    let high = high.max(low + 1.0);
    low - margin * (high - low)..high + margin * (high - low)
}

impl Figure for Chart {
    fn size(&self) -> (u32, u32) {
        (560, 280)
    }

    fn draw<B: DrawingBackend>(&self, page: &Area<B>) -> Drawn<B> {
        let points = || self.lines.iter().flat_map(Line::drawable_points);
        let (across, up) = (around(points().map(|(x, _)| x), 0.0), around(points().map(|(_, y)| y), 0.05));
        let mut chart = frame(page).build_cartesian_2d(self.past.map_or(across, |past| -past..0.0), up)?;
        // Adding zero turns -0 into 0.
        let short = |value: &f32| ((value * 100.0).round() / 100.0 + 0.0).to_string();
        axes(&mut chart.configure_mesh())
            .y_labels(7)
            .x_desc(self.x_name)
            .y_desc(self.y_name)
            .x_labels(if self.past.is_some() { 7 } else { 11 })
            .x_label_formatter(&|value| short(&if self.past.is_some() { value.abs() } else { *value }))
            .y_label_formatter(&short)
            .draw()?;
        for line in self.lines.iter().rev() {
            let (points, style) = (line.drawable_points().collect::<Vec<_>>(), line.colour.stroke_width(2));
            let Some(&last) = points.last() else { continue };
            match line.stroke {
                Stroke::Solid | Stroke::Ending => chart.draw_series([PathElement::new(points, style)]),
                Stroke::Dashed => chart.draw_series([DashedPathElement::new(points, 7, 4, style)]),
                Stroke::Dotted => chart.draw_series([DashedPathElement::new(points, 3, 4, style)]),
                Stroke::Dots => {
                    chart.draw_series(points.into_iter().map(|at| Circle::new(at, 2, style.filled())))
                }
            }?;
            if matches!(line.stroke, Stroke::Ending) {
                chart.draw_series([Circle::new(last, 4, line.colour.filled())])?;
            }
        }
        Ok(())
    }
}

impl Line {
    /// How the legend draws it.
    fn sample(&self) -> String {
        let RGBColor(red, green, blue) = self.colour;
        let border = match self.stroke {
            Stroke::Solid | Stroke::Ending => "2px solid",
            Stroke::Dashed => "2px dashed",
            Stroke::Dotted => "2px dotted",
            Stroke::Dots => "6px dotted",
        };
        format!("--line: {border} rgb({red} {green} {blue})")
    }
}

impl Render for Chart {
    fn render(&self) -> Markup {
        let drawn = self.lines.iter().filter(|line| line.drawable_points().next().is_some());
        match cba_chart::to_svg(self) {
            // Its only text is the names of the axes, and numbers.
            Ok(svg) => html! {
                div role="img" aria-label={ (self.y_name) " by " (self.x_name) } { (PreEscaped(svg)) }
                ul { @for line in drawn { li style=(line.sample()) { (line.name) } } }
            },
            Err(error) => html! { p { (error) } },
        }
    }
}
