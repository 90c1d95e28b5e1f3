//! The font, colours and axes of CBA's charts, which plotters draws.
//!
//! This crate is internal to CBA: its interface may change in any release.

use plotters::chart::MeshStyle;
use plotters::coord::Shift;
use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;
use plotters::style::register_font;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// The name of the one font.
pub const FONT: &str = "sans-serif";
/// For text.
pub const INK: RGBColor = RGBColor(0x22, 0x26, 0x2b);
/// For lesser text, and the axes.
pub const FAINT: RGBColor = RGBColor(0x5c, 0x63, 0x6b);
const GRID: RGBColor = RGBColor(0xe6, 0xe8, 0xeb);
/// For data: blue, orange and green, which colour-blind readers can tell apart.
pub const LINES: [RGBColor; 3] =
    [RGBColor(0x00, 0x72, 0xb2), RGBColor(0xd5, 0x5e, 0x00), RGBColor(0x00, 0x9e, 0x73)];

/// A part of a picture.
pub type Area<B> = DrawingArea<B, Shift>;
/// The result of drawing.
pub type Drawn<B> = Result<(), DrawingAreaErrorKind<<B as DrawingBackend>::ErrorType>>;

/// A picture, in any format.
pub trait Figure {
    /// Width and height in pixels.
    fn size(&self) -> (u32, u32);
    /// Draws it on a white page of that size.
    fn draw<B: DrawingBackend>(&self, page: &Area<B>) -> Drawn<B>;
}

/// A figure that could not be drawn.
#[derive(Debug, thiserror::Error)]
#[error("cannot draw: {0}")]
pub struct DrawError(String);

/// The font's file. It is built in, because a board or a container may have none.
pub fn font_file() -> &'static [u8] {
    dejavu::sans::regular()
}

/// Draws a figure.
pub fn render(figure: &impl Figure, backend: impl DrawingBackend) -> Result<(), DrawError> {
    register_font(FONT, FontStyle::Normal, font_file())
        .map_err(|_| DrawError("the font is damaged".into()))?;
    let page = backend.into_drawing_area();
    let drawn = page.fill(&WHITE).and_then(|()| figure.draw(&page)).and_then(|()| page.present());
    drawn.map_err(|error| DrawError(error.to_string()))
}

/// Draws a figure as SVG, for a file or a web page.
pub fn to_svg(figure: &impl Figure) -> Result<String, DrawError> {
    let mut svg = String::new();
    render(figure, SVGBackend::with_string(&mut svg, figure.size()))?;
    // Smoothed edges would leave hairlines between the cells of a map.
    Ok(svg.replace("<rect ", "<rect shape-rendering=\"crispEdges\" "))
}

/// A chart with room for the labels of both axes.
pub fn frame<B: DrawingBackend>(area: &Area<B>) -> ChartBuilder<'_, 'static, B> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).margin_right(14).x_label_area_size(44).y_label_area_size(58);
    builder
}

/// Styles the axes and the grid.
pub fn axes<'m, 'a, 'b, X, Y, B>(
    mesh: &'m mut MeshStyle<'a, 'b, X, Y, B>,
) -> &'m mut MeshStyle<'a, 'b, X, Y, B>
where
    X: Ranged + ValueFormatter<X::ValueType>,
    Y: Ranged + ValueFormatter<Y::ValueType>,
    B: DrawingBackend,
{
    mesh.max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(FAINT)
        .label_style((FONT, 14).into_font().color(&INK))
        .axis_desc_style((FONT, 15).into_font().color(&INK))
}

/// Draws a line of text, losing its middle if it is too wide.
pub fn centred<B: DrawingBackend>(
    area: &Area<B>,
    text: &str,
    size: u32,
    colour: RGBColor,
    top: i32,
) -> Drawn<B> {
    let style = (FONT, size).into_font().color(&colour).pos(Pos::new(HPos::Center, VPos::Top));
    let width = area.dim_in_pixel().0;
    let mut letters: Vec<char> = text.chars().collect();
    while letters.len() > 2 && area.estimate_text_size(&String::from_iter(&letters), &style)?.0 > width - 16 {
        let middle = letters.len() / 2;
        letters.splice(middle - 1..=middle, ['…']);
    }
    area.draw_text(&String::from_iter(letters), &style, (width.cast_signed() / 2, top))
}
