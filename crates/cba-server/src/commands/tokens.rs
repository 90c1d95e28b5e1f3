//! `cba-server token`. No token can make another, so that withdrawing one ends all that it could do.

use std::time::Duration;

use cba_policy::{Label, Role, Token, date};
use cba_store::clock;
use serde_json::{Value, json};

use super::{print, tell};
use crate::{
    duration::parse_up_to,
    error::{Error, Result},
    home::Home,
    keys::{TOKEN_PREFIX, hash, random},
    operations::parse_name,
    table::table,
};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Prints a new token, once: only its hash is kept
    Add {
        /// Whose it is, for the audit log
        #[arg(value_parser = parse_name)]
        name: String,
        /// A viewer reads; a helpdesk also unlocks, and allows for up to 8h; an operator does all that needs no private key
        #[arg(long, value_parser = |text: &str| text.parse::<Role>().map_err(|_| "a role is viewer, helpdesk or operator"))]
        role: Role,
        /// Limit it to the devices that have this label
        #[arg(long = "label", value_name = "KEY=VALUE")]
        scope: Vec<Label>,
        /// How long it works, up to 366d
        #[arg(long, value_name = "DURATION", default_value = "90d", value_parser = parse_expires)]
        expires: Duration,
    },
    /// Lists the tokens
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Withdraws a token at once
    #[command(aliases = ["withdraw", "revoke"])]
    Remove {
        /// Its name
        name: String,
    },
}

fn parse_expires(text: &str) -> Result<Duration, String> {
    parse_up_to(text, Duration::from_hours(366 * 24), "the most is 366d")
}

fn record(name: &str, token: Option<&Token>) -> Value {
    let Some(Token { role, scope, expires, .. }) = token else {
        return json!({ "name": name, "state": "damaged" });
    };
    let (labels, state) = (
        Vec::from_iter(scope.iter().map(Label::to_string)),
        if clock::now() < *expires { "valid" } else { "expired" },
    );
    json!({ "name": name, "role": role.to_string(), "labels": labels, "expires": date(*expires), "state": state })
}

impl Command {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let mut store = home.store()?;
        match self {
            Self::Add { name, role, scope, expires } => {
                let token = Token { name, role, scope, expires: clock::now() + expires.as_secs() };
                let secret = format!("{TOKEN_PREFIX}{}", hex::encode(random::<32>()?));
                store.write(|tables| {
                    tables.lock_fleet()?;
                    if tables.tokens()?.iter().any(|(name, _)| *name == token.name) {
                        return Err(Error::TokenExists(token.name.clone()));
                    }
                    tables.add_token(&hash(secret.as_bytes()), &token)?;
                    tables.audit(None, "token", json!({ "added": record(&token.name, Some(&token)) }))?;
                    // Inside, so that a token which nobody has seen takes no name.
                    print(&format!("{secret}\n"))
                })?;
                tell(format_args!(
                    "the token {} works until {}, and cannot be shown again",
                    token.name,
                    date(token.expires)
                ));
                Ok(())
            }
            Self::List { json } => {
                let tokens = store.read(|tables| tables.tokens())?;
                let records = Vec::from_iter(tokens.iter().map(|(name, token)| record(name, token.as_ref())));
                let fields = ["name", "role", "labels", "expires", "state"];
                print(&if json { format!("{:#}\n", Value::from(records)) } else { table(&records, &fields) })
            }
            Self::Remove { name } => {
                store.write(|tables| {
                    tables
                        .tokens()?
                        .iter()
                        .find(|(known, _)| *known == name)
                        .ok_or_else(|| Error::NoToken(name.clone()))?;
                    tables.delete_token(&name)?;
                    Ok::<_, Error>(tables.audit(None, "token", json!({ "removed": name }))?)
                })?;
                tell(format_args!(
                    "the token {name} is withdrawn; allowances that it gave stay until their ends"
                ));
                Ok(())
            }
        }
    }
}
