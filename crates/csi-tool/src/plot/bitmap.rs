//! A surface for PNG pictures. The one that comes with plotters spaces letters unevenly.

use std::convert::Infallible;

use ab_glyph::{Font, FontRef, InvalidFont, ScaleFont, point};
use plotters_backend::text_anchor::{HPos, VPos};
use plotters_backend::{BackendColor, BackendCoord, BackendTextStyle, DrawingBackend, DrawingErrorKind};

type Drawn = Result<(), DrawingErrorKind<Infallible>>;

pub(super) struct Bitmap {
    size: (u32, u32),
    pixels: Vec<[u8; 3]>,
    font: FontRef<'static>,
}

impl Bitmap {
    pub(super) fn new(size: (u32, u32)) -> Result<Self, InvalidFont> {
        let font = FontRef::try_from_slice(cba_chart::font_file())?;
        Ok(Self { size, pixels: vec![[0; 3]; (size.0 * size.1) as usize], font })
    }

    pub(super) fn to_png(&self) -> Result<Vec<u8>, png::EncodingError> {
        let mut file = Vec::new();
        let mut encoder = png::Encoder::new(&mut file, self.size.0, self.size.1);
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header()?.write_image_data(self.pixels.as_flattened())?;
        Ok(file)
    }

    fn blend(&mut self, (x, y): BackendCoord, BackendColor { rgb: (red, green, blue), alpha }: BackendColor) {
        let (x, y) = (x.cast_unsigned(), y.cast_unsigned());
        if x < self.size.0 && y < self.size.1 {
            for (old, new) in self.pixels[(y * self.size.0 + x) as usize].iter_mut().zip([red, green, blue]) {
                *old = (f64::from(*old) * (1.0 - alpha) + f64::from(new) * alpha).round() as u8;
            }
        }
    }
}

impl DrawingBackend for &mut Bitmap {
    type ErrorType = Infallible;

    fn get_size(&self) -> (u32, u32) {
        self.size
    }

    fn ensure_prepared(&mut self) -> Drawn {
        Ok(())
    }

    fn present(&mut self) -> Drawn {
        Ok(())
    }

    fn draw_pixel(&mut self, at: BackendCoord, colour: BackendColor) -> Drawn {
        self.blend(at, colour);
        Ok(())
    }

    fn draw_text<S: BackendTextStyle>(&mut self, text: &str, style: &S, at: BackendCoord) -> Drawn {
        let font = self.font.clone().into_scaled(style.size() as f32);
        let width: f32 = text.chars().map(|letter| font.h_advance(font.glyph_id(letter))).sum();
        let mut x = match style.anchor().h_pos {
            HPos::Left => 0.0,
            HPos::Center => -width / 2.0,
            HPos::Right => -width,
        };
        let baseline = match style.anchor().v_pos {
            VPos::Top => font.ascent(),
            VPos::Center => font.ascent().midpoint(font.descent()),
            VPos::Bottom => font.descent(),
        };
        for letter in text.chars() {
            let glyph = font.glyph_id(letter).with_scale_and_position(font.scale, point(x, baseline.round()));
            x += font.h_advance(glyph.id);
            let Some(outline) = font.outline_glyph(glyph) else { continue };
            let corner = outline.px_bounds().min;
            outline.draw(|right, down, coverage| {
                let offset = (corner.x as i32 + right.cast_signed(), corner.y as i32 + down.cast_signed());
                let (right, down) = style.transform().transform(offset.0, offset.1);
                let colour = BackendColor { alpha: coverage.min(1.0).into(), ..style.color() };
                self.blend((at.0 + right, at.1 + down), colour);
            });
        }
        Ok(())
    }
}
