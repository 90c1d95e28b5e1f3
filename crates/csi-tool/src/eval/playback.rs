//! Plays captures side by side, as one radio would have heard them.

use std::path::{Path, PathBuf};
use std::slice;

use anyhow::{Context, Result};
use cba_proto::csi::{Frame, Mac};
use csi_capture::{Replay, Request};

use super::captures::{Captures, Frames};
use super::recording::Radio;
use crate::input;

/// One track for a plain trial, and several for a composed one. No frame is played twice: a track whose
/// capture is used up falls silent.
pub(super) struct Playback<'a> {
    captures: &'a Captures<'a>,
    tracks: Vec<Track<'a>>,
}

struct Track<'a> {
    playing: Option<(&'a Path, Replay<Frames<'a>>)>,
    waiting: slice::Iter<'a, PathBuf>,
}

impl<'a> Playback<'a> {
    /// Takes the captures of each track in order. Nothing plays before [`Self::cue`].
    pub(super) fn new(captures: &'a Captures<'a>, tracks: impl Iterator<Item = &'a [PathBuf]>) -> Self {
        Self {
            captures,
            tracks: tracks.map(|paths| Track { playing: None, waiting: paths.iter() }).collect(),
        }
    }

    /// Before a recording, moves each track that is used up on to its next capture. Returns whether there
    /// is anything to hear.
    pub(super) fn cue(&mut self) -> Result<bool> {
        for track in &mut self.tracks {
            while track.is_used_up()
                && let Some(path) = track.waiting.next()
            {
                track.playing = self.captures.open(path)?.map(|frames| (path.as_path(), Replay::new(frames)));
            }
        }
        Ok(!self.is_used_up())
    }

    /// How far the present captures have been played.
    pub(super) fn seconds(&self) -> f32 {
        let playing = self.tracks.iter().flat_map(|track| &track.playing);
        playing.map(|(_, replay)| replay.position().as_secs_f32()).fold(0.0, f32::max)
    }
}

impl Track<'_> {
    fn is_used_up(&self) -> bool {
        self.playing.as_ref().is_none_or(|(_, replay)| replay.is_used_up())
    }
}

impl Radio for Playback<'_> {
    fn round(&mut self, request: &Request) -> Result<Vec<Frame>> {
        let mut frames = Vec::new();
        for (number, track) in (0..).zip(&mut self.tracks) {
            let Some((path, replay)) = &mut track.playing else { continue };
            let mut request = request.clone();
            request.transmitters.iter_mut().flatten().for_each(|address| readdress(address, number));
            let mut heard = replay.round(&request).with_context(|| input::cannot_read(path))?.frames;
            heard.iter_mut().for_each(|frame| readdress(&mut frame.link.transmitter, number));
            frames.append(&mut heard);
        }
        Ok(frames)
    }

    fn is_used_up(&self) -> bool {
        self.tracks.iter().all(Track::is_used_up)
    }
}

/// Gives each track but the first addresses of its own, and takes them back. It changes the vendor's part,
/// because the addresses of neighbouring routers often differ only in their first or last octet.
fn readdress(address: &mut Mac, track: u8) {
    address.0[1] ^= track;
}
