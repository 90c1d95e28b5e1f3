//! Why the store failed.

pub(crate) type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the database is not available ({0}); check that it runs and can be reached, then try again")]
    Unavailable(String),
    #[error(
        "the database refused the connection ({0}); check the URL's user, password, name and TLS settings"
    )]
    Denied(String),
    #[error("cannot use the database's settings: {0}")]
    Settings(String),
    #[error("the database takes no writes ({0}); promote it, or add the primary to the hosts in `database`")]
    Standby(String),
    #[error(
        "the databases at {0} and at {1} both take writes, and neither is known to be the newer; stop one"
    )]
    TwoPrimaries(String, String),
    #[error("the database's disk is full; free some space, then try again")]
    Full,
    #[error(
        "cannot write to the database ({0}); check that it and its directory are not read-only for this user"
    )]
    ReadOnly(String),
    #[error(
        "the database's user lacks a privilege ({0}); connect as the owner of the database and its tables"
    )]
    Forbidden(String),
    #[error("cannot read or write the database's files ({0}); check the disk and its free space")]
    Disk(String),
    #[error("{0} was moved, deleted or replaced while in use; start cba-server again")]
    Replaced(String),
    #[error("the database is damaged ({0}); restore a backup with `cba-server restore`")]
    Damaged(String),
    #[error(
        "the record of {0} is damaged; run `cba-server revoke {0}` and then `cba-server invite {0} --replace` with \
         all of its options, or restore a backup"
    )]
    DamagedDevice(String),
    #[error("the database has schema version {found}, and this release reads up to version {known}; upgrade")]
    Newer { found: u64, known: u64 },
    #[error("{0} holds no fleet; check `database` in server.toml, or restore a backup")]
    NoFleet(String),
    #[error(
        "the database already holds a fleet; use an empty one, or see docs/postgresql.md for adding a replica"
    )]
    NotEmpty,
    #[error("the copy of the table {0} differs from the original; nothing was changed, so try again")]
    Miscopied(&'static str),
    #[error("the database reported an error: {0}")]
    Other(String),
}

impl StoreError {
    /// Whether the cause may pass with no change to the server's files or settings.
    pub fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Unavailable(_)
                | Self::Standby(_)
                | Self::TwoPrimaries(..)
                | Self::Full
                | Self::Disk(_)
                | Self::Replaced(_)
                | Self::Miscopied(_)
        )
    }

    pub(crate) fn lost_fleet() -> Self {
        Self::Damaged("the fleet's keys are missing".into())
    }
}
