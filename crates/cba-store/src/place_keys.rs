//! Which device first had a place certificate for each key.
//!
//! A claim outlasts its device. Certificates are public, so a thief with the key could use any other device's.

use cba_proto::{DeviceName, PublicKey};

use crate::{Result, Transaction, clock, driver::Value::Blob};

/// A device that makes new keys must not fill the disk.
const KEPT_FOR_EACH_DEVICE: u64 = 16;

impl Transaction<'_> {
    /// Gives the other device that has claimed the key, if there is one.
    pub fn claim_place_key(&mut self, name: &DeviceName, key: &PublicKey) -> Result<Option<DeviceName>> {
        let point = key.to_sec1();
        let mut owner = self.place_key_owner(&point)?;
        if owner.is_none() {
            let oldest = "DELETE FROM place_keys WHERE device = $1 AND point NOT IN
                              (SELECT point FROM place_keys WHERE device = $1 ORDER BY time DESC LIMIT $2)";
            self.execute(oldest, &[name.into(), (KEPT_FOR_EACH_DEVICE - 1).into()])?;
            let claim = "INSERT INTO place_keys VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
            self.execute(claim, &[Blob(&point), name.into(), clock::now_micros().into()])?;
            // Another replica may have been quicker.
            owner = self.place_key_owner(&point)?;
        }
        Ok(owner.filter(|owner| owner != name))
    }

    fn place_key_owner(&mut self, point: &[u8]) -> Result<Option<DeviceName>> {
        let sql = "SELECT device FROM place_keys WHERE point = $1";
        Ok(self
            .one(sql, &[Blob(point)], |row| Ok(row.text(0).ok().and_then(|name| name.parse().ok())))?
            .flatten())
    }
}

#[test]
fn a_key_stays_its_first_devices_until_that_has_had_many_others() {
    let (_dir, database) = crate::scratch();
    let mut store = database.open().unwrap();
    let [door, gate]: [DeviceName; 2] = ["door", "gate"].map(|name| name.parse().unwrap());
    let mut claim = |name, number: u8| {
        let key = PublicKey::from_sec1(&[&[4][..], &[number; 64]].concat()).unwrap();
        store.write(|tables| tables.claim_place_key(&name, &key)).unwrap()
    };
    (0..16).for_each(|number| assert_eq!(claim(door, number), None));
    assert_eq!(
        [claim(gate, 0), claim(door, 0), claim(door, 16), claim(gate, 0)],
        [Some(door), None, None, None]
    );
}
