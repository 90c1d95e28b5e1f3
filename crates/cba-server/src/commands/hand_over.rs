//! Replacing the operator key.

use std::{fs, path::PathBuf};

use cba_store::clock;
use serde_json::json;

use super::tell;
use crate::{
    error::{Error, Result},
    home::{self, Home, OPERATOR_KEY},
    keys::{Fleet, OperatorKey, file_text},
    operations::OperatorKeyFile,
};

// An operator who keeps the key off the server would not want the new one on it.
#[derive(clap::Args)]
#[command(mut_arg("operator_key", |option| option.requires("new_key")))]
pub(super) struct HandOver {
    /// Where the new key is to be; it is made if it does not exist [default: operator.key in the directory]
    #[arg(long, value_name = "FILE")]
    new_key: Option<PathBuf>,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

impl HandOver {
    /// The new key is on disk before the fleet depends on it, and a run that was cut off can be repeated.
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let old = self.operator.read(home)?;
        let draft = home.directory.file(&format!("{OPERATOR_KEY}.new"));
        let path = self.new_key.as_ref().unwrap_or(&draft);
        let mut store = home.store()?;
        if !path.exists() {
            store.read(Fleet::load)?.check_operator(&old)?;
            let text = file_text(&OperatorKey::generate()?)?;
            cba_cli::write_private(path, text.as_bytes())
                .map_err(|error| Error::Write(path.clone(), error))?;
        }
        let new: OperatorKey = home::read_private(path)?;
        let (from, to) = (old.public()?.id().to_string(), new.public()?.id().to_string());
        store.write(|tables| {
            let mut fleet = Fleet::lock(tables)?;
            if from != to && fleet.check_operator(&new).is_ok() {
                return Ok(());
            }
            fleet.hand_over(&old, &new, clock::now())?;
            fleet.save(tables)?;
            Ok::<_, Error>(tables.audit(None, "hand-over", json!({ "from": from, "to": to }))?)
        })?;
        if let Some(path) = &self.new_key {
            tell(format_args!(
                "the operator key is now {to}, in {}; name it with --operator-key",
                path.display()
            ));
        } else {
            let path = home.directory.file(OPERATOR_KEY);
            fs::rename(&draft, &path).map_err(|error| Error::Write(path.clone(), error))?;
            tell(format_args!("the operator key is now {to}, in {}", path.display()));
        }
        tell(
            "devices follow at their next contact, and TAs that only verify once they get the output of \
             `cba-server keys`; until then they trust the old key, so destroy it, and make a new backup",
        );
        Ok(())
    }
}
