//! The picture: for each capture, amplitude over time, and its usual shape below.

use std::ops::Range;

use cba_chart::{Area, Drawn, FAINT, Figure, INK, LINES, axes, centred, frame};
use cba_proto::csi::Mac;
use csi_capture::sim;
use plotters::prelude::*;

use super::trace::Trace;

const PANEL_WIDTH: u32 = 560;
const LONE_PANEL_WIDTH: u32 = 860;
const SCALE_WIDTH: u32 = 90;
const HEADING_HEIGHT: u32 = 64;
const CAPTION_HEIGHT: u32 = 46;
const MAP_HEIGHT: u32 = 370;
const SHAPE_HEIGHT: u32 = 250;

pub(super) struct Picture<'a> {
    pub(super) heading: String,
    pub(super) subheading: String,
    /// One or two captures, with their names.
    pub(super) panels: Vec<(String, &'a Trace)>,
}

impl Figure for Picture<'_> {
    fn size(&self) -> (u32, u32) {
        let panels = if self.panels.len() == 1 { LONE_PANEL_WIDTH } else { 2 * PANEL_WIDTH };
        (panels + SCALE_WIDTH, HEADING_HEIGHT + CAPTION_HEIGHT + MAP_HEIGHT + SHAPE_HEIGHT)
    }

    fn draw<B: DrawingBackend>(&self, page: &Area<B>) -> Drawn<B> {
        let (heading, body) = page.split_vertically(HEADING_HEIGHT);
        centred(&heading, &self.heading, 24, INK, 10)?;
        centred(&heading, &self.subheading, 15, FAINT, 40)?;

        let levels = self.levels();
        let (maps, shapes) = body.split_vertically(CAPTION_HEIGHT + MAP_HEIGHT);
        let (maps, scale) = maps.split_horizontally(self.size().0 - SCALE_WIDTH);
        for (panel, (at, (name, trace))) in
            maps.split_evenly((1, self.panels.len())).iter().zip(self.panels.iter().enumerate())
        {
            let (caption, map) = panel.split_vertically(CAPTION_HEIGHT);
            let caption = caption.margin(0, 0, 60, 0);
            centred(&caption, name, 18, LINES[at], 4)?;
            centred(&caption, &describe(trace), 14, FAINT, 27)?;
            draw_map(&map, trace, &levels)?;
        }
        draw_scale(&scale.margin(CAPTION_HEIGHT, 0, 0, 0), &levels)?;
        self.draw_shapes(&shapes.margin(0, 0, 0, SCALE_WIDTH), &levels)
    }
}

impl Picture<'_> {
    /// The range in dB that holds all but the deepest fades of every panel.
    fn levels(&self) -> Range<f32> {
        let all = |share| self.panels.iter().flat_map(move |(_, trace)| trace.quantile(share));
        (all(0.1).fold(-3.0, f32::min).max(-30.0) - 1.0).floor()..(all(0.9).fold(3.0, f32::max) + 1.0).ceil()
    }

    fn draw_shapes<B: DrawingBackend>(&self, area: &Area<B>, levels: &Range<f32>) -> Drawn<B> {
        let all = || self.panels.iter().flat_map(|(_, trace)| trace.link.subcarriers()).map(f32::from);
        let across = all().fold(f32::MAX, f32::min)..all().fold(f32::MIN, f32::max);
        let mut chart = frame(area).build_cartesian_2d(across, levels.clone())?;
        axes(&mut chart.configure_mesh())
            .y_labels(6)
            .x_desc("subcarrier (line: median; band: 10th to 90th percentile)")
            .y_desc("amplitude (dB)")
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .draw()?;
        for ((_, trace), colour) in self.panels.iter().zip(LINES) {
            let curve = |share| -> Vec<(f32, f32)> {
                let clamped =
                    trace.quantile(share).into_iter().map(|level| level.clamp(levels.start, levels.end));
                trace.link.subcarriers().map(f32::from).zip(clamped).collect()
            };
            let outline: Vec<_> = curve(0.9).into_iter().chain(curve(0.1).into_iter().rev()).collect();
            chart.draw_series([Polygon::new(outline, colour.mix(0.18))])?;
            chart.draw_series([PathElement::new(curve(0.5), colour.stroke_width(2))])?;
        }
        Ok(())
    }
}

fn draw_map<B: DrawingBackend>(area: &Area<B>, trace: &Trace, levels: &Range<f32>) -> Drawn<B> {
    // A row reaches halfway to its neighbours, which closes the gaps at the pilots.
    let centres: Vec<f32> = trace.link.subcarriers().map(f32::from).collect();
    let (low, high) = (centres[0] - 0.5, centres[centres.len() - 1] + 0.5);
    let between = centres.windows(2).map(|pair| pair[0].midpoint(pair[1]));
    let edges: Vec<f32> = [low].into_iter().chain(between).chain([high]).collect();
    let end = trace.spans().last().map_or(1.0, |(_, end)| end);

    let mut chart = frame(area).build_cartesian_2d(trace.columns[0].seconds..end, low..high)?;
    for (column, until) in trace.spans() {
        chart.draw_series(edges.windows(2).zip(&column.levels).map(|(row, &level)| {
            Rectangle::new([(column.seconds, row[0]), (until, row[1])], colour(level, levels).filled())
        }))?;
    }
    axes(&mut chart.configure_mesh())
        .disable_mesh()
        .x_labels(7)
        .x_desc("time (s)")
        .y_desc("subcarrier")
        .x_label_formatter(&|seconds| format!("{}", (seconds * 1e6).round() / 1e6))
        .y_label_formatter(&whole)
        .draw()
}

fn draw_scale<B: DrawingBackend>(area: &Area<B>, levels: &Range<f32>) -> Drawn<B> {
    const STEPS: u8 = 100;
    let mut chart = ChartBuilder::on(area)
        .margin(8)
        .margin_bottom(52)
        .right_y_label_area_size(58)
        .build_cartesian_2d(0.0..1.0_f32, levels.clone())?;
    let level = |step: u8| levels.start + (levels.end - levels.start) * f32::from(step) / f32::from(STEPS);
    chart.draw_series((0..STEPS).map(|step| {
        Rectangle::new([(0.0, level(step)), (1.0, level(step + 1))], colour(level(step), levels).filled())
    }))?;
    axes(&mut chart.configure_mesh())
        .disable_mesh()
        .y_labels(7)
        .y_desc("amplitude (dB)")
        .set_all_tick_mark_size(0)
        .y_label_formatter(&|level| format!("\u{a0}\u{a0}{}", whole(level)))
        .draw()
}

fn describe(trace: &Trace) -> String {
    let link = &trace.link;
    let parts = [
        sim::is_simulated(link.transmitter).then(|| "simulated".into()),
        (link.transmitter != Mac::UNKNOWN).then(|| link.transmitter.to_string()),
        (link.channel != 0).then(|| format!("channel {}", link.channel)),
        Some(format!("{} MHz", link.band.width.mhz())),
        Some(format!("antenna {}", link.antenna)),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join(", ")
}

fn colour(level: f32, levels: &Range<f32>) -> RGBColor {
    ViridisRGB::get_color_normalized(level.clamp(levels.start, levels.end), levels.start, levels.end)
}

fn whole(value: &f32) -> String {
    (value.round() as i32).to_string()
}
