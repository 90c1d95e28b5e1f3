//! The server's half of the exchange that seals a device's secrets. It never sees one, nor the key to one.

use cba_policy::ShareGrant;
use cba_proto::PublicKey;
use p256::{NonZeroScalar, ProjectivePoint, elliptic_curve::sec1::ToEncodedPoint};
use zeroize::Zeroizing;

use super::Sealer;

/// There is none for what is not on the curve.
pub(crate) fn curve_point(key: &PublicKey) -> Option<ProjectivePoint> {
    p256::PublicKey::from_sec1_bytes(&key.to_sec1()).ok().map(|key| key.to_projective())
}

pub(super) fn times(point: ProjectivePoint, scalar: &NonZeroScalar) -> Option<PublicKey> {
    PublicKey::from_sec1((point * **scalar).to_affine().to_encoded_point(false).as_bytes())
}

impl Sealer {
    /// One in 2³² candidates is no scalar.
    fn private_share(&self, owner: &[u8]) -> Option<Zeroizing<NonZeroScalar>> {
        let candidate = |counter: u8| self.derive(&[b"CBA share 1", &[counter], owner]);
        (0..=u8::MAX)
            .find_map(|counter| NonZeroScalar::try_from(&candidate(counter)?[..]).ok())
            .map(Zeroizing::new)
    }

    pub(crate) fn public_share(&self, owner: &[u8]) -> Option<PublicKey> {
        times(ProjectivePoint::GENERATOR, &*self.private_share(owner)?)
    }

    pub(crate) fn answer(&self, grant: &ShareGrant) -> Option<PublicKey> {
        times(curve_point(&grant.blinded())?, &*self.private_share(grant.owner())?)
    }
}
