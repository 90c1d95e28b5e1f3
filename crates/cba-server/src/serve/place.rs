//! Getting at an enrolled device's template: from the cache, or else from the store.

use std::sync::Arc;

use cba_proto::{DeviceName, server::Refusal};
use csi_match::{Template, TemplateError};

use super::{end::End, replica::Replica};
use crate::{
    device::{Converted, Device, Enrolled},
    store::{StoreError, Transaction},
};

/// What one snapshot of the store has of a device's place.
pub(super) enum Place {
    Unknown,
    Cached(Enrolled, Arc<Template>),
    Stored(Enrolled, Vec<u8>),
}

impl Place {
    pub(super) fn look_up(
        replica: &Replica,
        tables: &mut Transaction,
        device: &Device,
    ) -> Result<Self, StoreError> {
        let Some(enrolled) = device.enrolled.clone() else { return Ok(Self::Unknown) };
        Ok(match replica.templates.get(&device.name, enrolled.template) {
            Some(template) => Self::Cached(enrolled, template),
            None => Self::Stored(enrolled, tables.template(&device.name)?),
        })
    }

    pub(super) async fn open(
        self,
        replica: &Replica,
        name: DeviceName,
    ) -> Result<(Enrolled, Arc<Template>), End> {
        match self {
            Self::Unknown => Err(Refusal::NotEnrolled.into()),
            Self::Cached(enrolled, template) => Ok((enrolled, template)),
            Self::Stored(enrolled, bytes) => {
                let id = enrolled.template;
                let read = move || {
                    let template = Template::from_bytes(&bytes)?;
                    Ok::<_, TemplateError>((Converted::of(&template, id, &bytes), Arc::new(template)))
                };
                let (converted, template) =
                    replica.admission.compute(read).await?.map_err(|error| End::Failed(error.to_string()))?;
                if let Some(converted) = converted {
                    replica
                        .store
                        .about(name.into())
                        .note(move |tables| tables.save_converted(&name, &converted))
                        .await?;
                }
                replica.templates.put(name, enrolled.template, template.clone(), template.memory());
                Ok((enrolled, template))
            }
        }
    }
}
