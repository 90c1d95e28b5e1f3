//! Finding the devices that this release would refuse, always or in a busy room, before it has touched the fleet.

use cba_policy::Label;
use cba_proto::DeviceName;
use cba_store::StoreError;
use csi_match::{Strictness, Template};
use serde_json::{Value, json};

use super::{print, tell};
use crate::{
    advice::enrol_anew,
    error::{Error, Result},
    home::Home,
};

struct Finding {
    name: DeviceName,
    /// Its word in the JSON.
    problem: &'static str,
    cause: String,
    remedy: String,
}

pub(super) fn run(home: &Home, labels: &[Label], json: bool) -> Result<()> {
    let (mut store, mut findings) = (home.database().inspect()?, Vec::new());
    for name in store.read(|tables| tables.device_names())? {
        // A transaction each, so that a running server waits for none of the decoding.
        match store.read(|tables| tables.template_in_use(&name)) {
            Ok(Some((bytes, device))) if device.has_labels(labels) => {
                findings.extend(judge(name, &bytes, device.terms.strictness))
            }
            Ok(_) => {}
            Err(StoreError::DamagedDevice(_)) => findings.push(lost_record(name)),
            Err(error) => return Err(error.into()),
        }
    }
    let line = |Finding { name, cause, remedy, .. }: &Finding| format!("{name}: {cause}; {remedy}\n");
    let record = |Finding { name, problem, cause, remedy }: &Finding| json!({ "name": name, "problem": problem, "cause": cause, "remedy": remedy });
    print(&match json {
        true => format!("{:#}\n", Value::from_iter(findings.iter().map(record))),
        false => findings.iter().map(line).collect(),
    })?;
    if !findings.is_empty() {
        return Err(Error::UselessTemplates(findings.len()));
    }
    tell("every enrolled device has a template that this release can use");
    Ok(())
}

fn judge(name: DeviceName, bytes: &[u8], strictness: Strictness) -> Option<Finding> {
    let (problem, cause, remedy) = match Template::from_bytes(bytes) {
        Err(_) => (
            "damaged",
            "its template cannot be read".into(),
            format!("run `cba-server reset {name}`, and on the device `cba enroll`"),
        ),
        Ok(template) if template.is_unsafe() => (
            "unsafe",
            "its template is of an earlier release, and other places might pass for its own".into(),
            enrol_anew(&name),
        ),
        Ok(template) if !template.can_meet(strictness) => {
            ("too_poor", format!("its links are too poor for the strictness {strictness}"), enrol_anew(&name))
        }
        Ok(template) if template.unconfirmed_since().is_some() => (
            "unconfirmed",
            "what settling has taught it counts for nothing until you confirm it".into(),
            format!(
                "with this release, run `cba-server settle {name} --confirm` if it has not been moved since it \
                 enrolled, or else `cba-server reset {name}` and enrol it again"
            ),
        ),
        Ok(_) => return None,
    };
    Some(Finding { name, problem, cause, remedy })
}

fn lost_record(name: DeviceName) -> Finding {
    let (cause, remedy) = (
        "its record cannot be read",
        format!("with this release, run `cba-server revoke {name}` and invite it again, or restore a backup"),
    );
    Finding { name, problem: "damaged", cause: cause.into(), remedy }
}
