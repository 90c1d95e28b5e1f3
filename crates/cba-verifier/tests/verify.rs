//! Key sets, policies and challenges, by example and by seeded properties.

mod common;

use std::collections::HashMap;

use cba_proto::{Proof, Signature};
use cba_verifier::{
    Assurance, ChallengeError, Challenges, Claims, Error, Nonce, Policy, PublicKey, Verifier,
};
use common::{Signer, policy};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const NONCE: Nonce = [9; 16];

/// A key with the same id that is not on the curve.
fn damaged(key: PublicKey) -> PublicKey {
    let mut point = key.to_sec1();
    point[64] ^= 1;
    PublicKey::from_sec1(&point).unwrap()
}

#[test]
fn any_key_of_the_set_may_sign() {
    let (old, new) = (Signer::new(1), Signer::new(2));
    let keys = [old.public_key(), new.public_key()];
    for signer in [&old, &new] {
        let proof = signer.prove(&signer.claims(), &NONCE);
        assert_eq!(
            Verifier::new(&keys).verify(&NONCE, &proof, &policy()).unwrap().claims(),
            &signer.claims()
        );
    }
    let proof = old.prove(&old.claims(), &NONCE);
    assert_eq!(
        Verifier::new(&keys[1..]).verify(&NONCE, &proof, &policy()),
        Err(Error::UnknownKey(keys[0].id()))
    );
}

#[test]
fn a_damaged_key_is_named_and_hides_no_good_key() {
    let signer = Signer::new(1);
    let (key, proof) = (signer.public_key(), signer.prove(&signer.claims(), &NONCE));
    assert_eq!(
        Verifier::new(&[damaged(key)]).verify(&NONCE, &proof, &policy()),
        Err(Error::DamagedKey(key.id()))
    );
    assert!(Verifier::new(&[damaged(key), key]).verify(&NONCE, &proof, &policy()).is_ok());
}

#[test]
fn every_changed_bit_and_every_cut_is_refused() {
    let signer = Signer::new(1);
    let (keys, proof) = ([signer.public_key()], signer.prove(&signer.claims(), &NONCE));
    let is_refused = |bytes: &[u8]| Verifier::new(&keys).claims_of_any_device(&NONCE, bytes).is_err();
    assert!(!is_refused(&proof));
    for bit in 0..8 * proof.len() {
        let mut changed = proof.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(is_refused(&changed), "bit {bit}");
    }
    assert!((0..proof.len()).all(|cut| is_refused(&proof[..cut])));
}

#[test]
fn age_is_limited_in_both_directions() {
    let claims = Signer::new(1).claims();
    let at = |now| policy().max_age(60, now).check_trusted_claims(&claims);
    assert_eq!((at(claims.time + 60), at(claims.time - 60)), (Ok(()), Ok(())));
    assert_eq!(at(claims.time + 61), Err(Error::TooOld { seconds: 61, limit: 60 }));
    assert_eq!(at(claims.time - 61), Err(Error::FromTheFuture { seconds: 61 }));
}

#[test]
fn a_challenge_ends_with_its_lifetime_or_when_the_clock_goes_back() {
    for (now, expected) in
        [(160, Ok(NONCE)), (161, Err(ChallengeError::Expired)), (99, Err(ChallengeError::Expired))]
    {
        let mut challenges = Challenges::<1>::new(60);
        challenges.issue(NONCE, 100).unwrap();
        assert_eq!(challenges.redeem(&NONCE, now), expected);
        assert_eq!(challenges.redeem(&NONCE, 100), Err(ChallengeError::NotOpen));
    }
}

#[test]
fn a_full_table_keeps_its_live_challenges() {
    let mut challenges = Challenges::<2>::new(60);
    challenges.issue([1; 16], 0).unwrap();
    assert_eq!(challenges.issue([1; 16], 1), Err(ChallengeError::Repeated));
    challenges.issue([2; 16], 30).unwrap();
    assert_eq!(challenges.issue([3; 16], 60), Err(ChallengeError::Full));
    challenges.issue([3; 16], 61).unwrap();
    assert_eq!(challenges.redeem(&[2; 16], 62), Ok([2; 16]));
}

fn any_assurance() -> impl Strategy<Value = Assurance> {
    proptest::sample::select(&[Assurance::Software, Assurance::Tpm, Assurance::Tee, Assurance::Isolated][..])
}

fn any_claims() -> impl Strategy<Value = Claims> {
    let key = Signer::new(1).public_key().id();
    let time = (any::<u64>(), 0..64).prop_map(|(time, shift)| time >> shift);
    ("[a-z0-9][A-Za-z0-9._-]{0,39}", time, any_assurance(), any::<bool>()).prop_map(
        move |(name, time, assurance, deferred)| Claims {
            key,
            device: name.parse().unwrap(),
            time,
            assurance,
            deferred,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_proof_verifies_for_its_nonce_alone(claims in any_claims(), nonce: Nonce, other: Nonce, zeros in 0..385_usize) {
        prop_assume!(nonce != other);
        let signer = Signer::new(1);
        let keys = [signer.public_key()];
        let padded = [signer.prove(&claims, &nonce), vec![0; zeros]].concat();
        prop_assert_eq!(Verifier::new(&keys).claims_of_any_device(&nonce, &padded), Ok(claims));
        prop_assert_eq!(Verifier::new(&keys).claims_of_any_device(&other, &padded), Err(Error::Signature));
    }

    #[test]
    fn the_mirrored_signature_is_refused(claims in any_claims()) {
        let signer = Signer::new(1);
        let low = Proof::decode(&signer.prove(&claims, &NONCE)).unwrap().signature;
        let (r, s) = p256::ecdsa::Signature::from_slice(&low.to_bytes()).unwrap().split_scalars();
        let high = p256::ecdsa::Signature::from_scalars(r, -s).unwrap().to_bytes().into();
        let proof = Proof { claims, signature: Signature::from_bytes(&high) }.encode();
        prop_assert_eq!(Verifier::new(&[signer.public_key()]).claims_of_any_device(&NONCE, &proof), Err(Error::Signature));
    }

    #[test]
    fn a_splice_never_verifies(
        claims in any_claims(),
        at: proptest::sample::Index,
        removed in 0..3_usize,
        inserted in proptest::collection::vec(any::<u8>(), 0..3),
    ) {
        let signer = Signer::new(1);
        let proof = signer.prove(&claims, &NONCE);
        let (mut spliced, start) = (proof.clone(), at.index(proof.len() - 2));
        spliced.splice(start..start + removed, inserted);
        let verdict = Verifier::new(&[signer.public_key()]).claims_of_any_device(&NONCE, &spliced);
        prop_assert_eq!(verdict.is_ok(), spliced == proof);
    }

    #[test]
    fn a_policy_passes_exactly_what_it_states(claims in any_claims(), least in any_assurance(), allow: bool, same: bool) {
        let device = if same { claims.device } else { "Other".parse().unwrap() };
        let passes = Policy::new(device, least).allow_deferred(allow).check_trusted_claims(&claims).is_ok();
        prop_assert_eq!(passes, same && claims.assurance >= least && (allow || !claims.deferred));
    }

    #[test]
    fn a_challenge_is_redeemed_once_and_only_while_live(
        steps in proptest::collection::vec((any::<bool>(), 0..6_u8, 0..8_u64), 0..200),
    ) {
        let (mut challenges, mut issued, mut now) = (Challenges::<3>::new(20), HashMap::new(), 0);
        for (is_issue, name, pause) in steps {
            now += pause;
            if !is_issue {
                let is_live = issued.remove(&name).is_some_and(|time| now - time <= 20);
                prop_assert_eq!(challenges.redeem(&[name; 16], now).is_ok(), is_live);
            } else if challenges.issue([name; 16], now).is_ok() {
                issued.insert(name, now);
            }
        }
    }
}
