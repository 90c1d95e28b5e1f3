//! Labels, by which the operator groups devices. No rule reads them.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Denied, Device, Step};

pub const MAX_LABELS: usize = 16;

pub type Labels = BTreeMap<String, String>;

/// Its alphabet has nothing that is active in a page, a query or a spreadsheet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub key: String,
    pub value: String,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum BadLabel {
    #[error("a label is KEY=VALUE, such as shop=7")]
    Form,
    #[error("a label's key is up to 32 of a to z, digits, _ and -, and starts with a letter")]
    Key,
    #[error(
        "a label's value is up to 63 letters, digits, spaces, ., _ and -, and starts with a letter or digit"
    )]
    Value,
}

impl Label {
    pub fn parse_key(text: &str) -> Result<String, BadLabel> {
        let is_sound = text.len() <= 32
            && text.starts_with(|first: char| first.is_ascii_lowercase())
            && text.chars().all(|sign| matches!(sign, 'a'..='z' | '0'..='9' | '_' | '-'));
        is_sound.then(|| text.into()).ok_or(BadLabel::Key)
    }
}

impl FromStr for Label {
    type Err = BadLabel;

    fn from_str(text: &str) -> Result<Self, BadLabel> {
        let (key, value) = text.split_once('=').ok_or(BadLabel::Form)?;
        let (key, value) = (Self::parse_key(key.trim())?, value.trim());
        let is_sound = value.chars().count() <= 63
            && value.starts_with(char::is_alphanumeric)
            && value.chars().all(|sign| sign.is_alphanumeric() || " ._-".contains(sign));
        is_sound.then(|| Self { key, value: value.into() }).ok_or(BadLabel::Value)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}={}", self.key, self.value)
    }
}

impl Device {
    pub fn has_labels(&self, wanted: &[Label]) -> bool {
        wanted.iter().all(|Label { key, value }| self.labels.get(key) == Some(value))
    }
}

impl Step<'_> {
    /// Replaces all of its labels, and says whether that is a change.
    pub fn label(&mut self, labels: Labels) -> Result<bool, Denied> {
        if labels.len() > MAX_LABELS {
            return Err(Denied::TooManyLabels(self.device.name));
        }
        let is_change = self.device.labels != labels;
        if is_change {
            self.audit("label", json!({ "labels": labels }));
            self.device.labels = labels;
        }
        Ok(is_change)
    }
}

#[test]
fn a_label_holds_nothing_active() {
    let read = |text: &str| text.parse::<Label>().map(|label| label.to_string());
    assert_eq!(read(" shop = Zürich 7 ").as_deref(), Ok("shop=Zürich 7"));
    let wrong = ["shop", "Shop=7", "=7", "shop=", "shop==1+1", "shop=-1", "shop=a,b", "shop=a\"", "shop=<b>"];
    assert!(wrong.iter().all(|text| read(text).is_err()));
}
