//! Getting at an enrolled device's template: from the cache, or else from the store.

use std::sync::Arc;

use cba_policy::{Device, TemplateId};
use cba_proto::{DeviceName, server::Refusal};
use cba_store::{StoreError, Transaction};
use csi_match::Template;

use super::{end::End, replica::Replica};

/// What one snapshot of the store has of a device's template.
pub(super) enum Found {
    Nothing,
    Cached(Arc<Template>),
    Stored(TemplateId, Vec<u8>),
}

impl Found {
    pub(super) fn look_up(
        replica: &Replica,
        tables: &mut Transaction,
        device: &Device,
    ) -> Result<Self, StoreError> {
        let Some(place) = &device.place else { return Ok(Self::Nothing) };
        Ok(match replica.templates.get(&device.name, place.template) {
            Some(template) => Self::Cached(template),
            None => Self::Stored(place.template, tables.template(&device.name)?),
        })
    }

    pub(super) async fn open(self, replica: &Replica, name: DeviceName) -> Result<Arc<Template>, End> {
        match self {
            Self::Nothing => Err(Refusal::NotEnrolled.into()),
            Self::Cached(template) => Ok(template),
            Self::Stored(id, bytes) => {
                let template = replica.admission.compute(move || Template::from_bytes(&bytes)).await?;
                let template = Arc::new(template.map_err(|error| End::Failed(error.to_string()))?);
                replica.templates.put(name, id, template.clone(), template.memory());
                Ok(template)
            }
        }
    }
}
