//! Writes a picture as PNG or SVG.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use cba_chart::{Figure, render, to_svg};

use super::bitmap::Bitmap;
use crate::input;

/// Where a picture goes. Made before the work, so that a wrong name is refused at once.
pub(crate) enum Output<'a> {
    Png(&'a Path),
    Svg(&'a Path),
}

impl<'a> Output<'a> {
    pub(crate) fn new(path: &'a Path) -> Result<Self> {
        match path.extension().map(|ending| ending.to_ascii_lowercase()) {
            Some(ending) if ending == "png" => Ok(Self::Png(path)),
            Some(ending) if ending == "svg" => Ok(Self::Svg(path)),
            _ => bail!("{} must end in .png or .svg", input::name(path)),
        }
    }

    pub(crate) fn save(&self, figure: &impl Figure) -> Result<()> {
        let (path, bytes) = match self {
            Self::Png(path) => {
                let mut bitmap = Bitmap::new(figure.size())?;
                render(figure, &mut bitmap)?;
                (path, bitmap.to_png()?)
            }
            Self::Svg(path) => (path, to_svg(figure)?.into_bytes()),
        };
        fs::write(path, bytes).with_context(|| format!("cannot write {}", input::name(path)))
    }
}
