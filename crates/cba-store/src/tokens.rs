//! The API's tokens, of which only the hashes are kept.

use cba_policy::Token;

use crate::{
    Result, Transaction,
    driver::{
        Value::{Blob, Text},
        encode,
    },
};

impl Transaction<'_> {
    /// A damaged one opens nothing.
    pub fn token(&mut self, digest: &[u8; 32]) -> Result<Option<Token>> {
        let sql = "SELECT record FROM tokens WHERE digest = $1";
        Ok(self.one(sql, &[Blob(digest)], |row| Ok(row.record(0).ok()))?.flatten())
    }

    /// Each name, with its token unless that is damaged; in order.
    pub fn tokens(&mut self) -> Result<Vec<(String, Option<Token>)>> {
        let mut all = self.all("SELECT name, record FROM tokens", &[], |row| {
            Ok((row.text(0).unwrap_or("?").to_owned(), row.record(1).ok()))
        })?;
        all.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(all)
    }

    pub fn add_token(&mut self, digest: &[u8; 32], token: &Token) -> Result<()> {
        self.execute(
            "INSERT INTO tokens VALUES ($1, $2, $3)",
            &[Text(&token.name), Blob(digest), Blob(&encode(token)?)],
        )
    }

    pub fn delete_token(&mut self, name: &str) -> Result<()> {
        self.execute("DELETE FROM tokens WHERE name = $1", &[Text(name)])
    }
}
