//! TPM2_MakeCredential, as part 1 of the TPM 2.0 Library has it for P-256.
//!
//! Only the TPM with the endorsement key can open one, and only if it holds a key of the given name. A name covers
//! the attributes too, and a TPM loads no key from outside that claims to be fixed to it.

use aes::{
    Aes128,
    cipher::{AsyncStreamCipher, KeyIvInit},
};
use cba_proto::{
    PublicKey,
    tpm::{DEVICE_KEY, point, sized},
};
use p256::{NonZeroScalar, ProjectivePoint};
use ring::hmac;

use super::{
    hash, random,
    share::{curve_point, times},
};

fn mac(key: &[u8], parts: &[&[u8]]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &parts.concat())
}

/// The parameters of TPM2_ActivateCredential. There are none without random numbers.
pub(crate) fn credential(endorsement_key: &PublicKey, key: &PublicKey, secret: &[u8; 32]) -> Option<Vec<u8>> {
    const FIRST_BLOCK: &[u8] = &1_u32.to_be_bytes();
    let name = [&DEVICE_KEY[2..4], &hash::<32>(&[&DEVICE_KEY[..], &point(key)].concat())].concat();
    let ephemeral = NonZeroScalar::try_from(&random::<32>().ok()?[..]).ok()?;
    let (public, shared) =
        (times(ProjectivePoint::GENERATOR, &ephemeral)?, times(curve_point(endorsement_key)?, &ephemeral)?);
    let [shared_x, own_x, their_x] =
        [&shared, &public, endorsement_key].map(|key| key.to_sec1()[1..33].to_vec());
    // KDFe, and then KDFa twice.
    let seed: [u8; 32] = hash(&[FIRST_BLOCK, &shared_x, b"IDENTITY\0", &own_x, &their_x].concat());
    let storage = mac(&seed, &[FIRST_BLOCK, b"STORAGE\0", &name, &128_u32.to_be_bytes()]);
    let integrity = mac(&seed, &[FIRST_BLOCK, b"INTEGRITY\0", &256_u32.to_be_bytes()]);
    let mut hidden = sized(secret);
    cfb_mode::Encryptor::<Aes128>::new(storage.as_ref()[..16].into(), &Default::default())
        .encrypt(&mut hidden);
    let tag = mac(integrity.as_ref(), &[&hidden, &name]);
    Some([sized(&[sized(tag.as_ref()), hidden].concat()), sized(&point(&public))].concat())
}

/// The TPM's own tools make the key and open the credential.
#[test]
fn a_tpm_opens_one_only_for_a_key_that_cannot_leave_it() {
    use std::{fs, process::Command};

    if ["swtpm", "tpm2_create"].iter().any(|program| Command::new(program).arg("--version").output().is_err())
    {
        return cba_testkit::skip("swtpm or tpm2-tools is not installed");
    }
    let dir = tempfile::tempdir().unwrap();
    let with_tpm = |commands: &str| {
        let script = format!(
            "rm -f tpm tpm.ctrl
             swtpm socket --tpm2 --tpmstate dir=. --server type=unixio,path=tpm --ctrl type=unixio,path=tpm.ctrl \
                 --flags not-need-init,startup-clear &
             trap \"kill $!; wait\" EXIT
             export TPM2TOOLS_TCTI=swtpm:path=tpm
             until tpm2_getrandom --hex 1; do kill -0 $!; sleep 0.1; done
             t() {{ tpm2_\"$@\"; tpm2_flushcontext -t; }}
             t createek -G ecc -c ek -f pem -u ek.pem; t createprimary -G ecc -c parent
             {commands}"
        );
        Command::new("sh").args(["-ec", &script]).current_dir(&dir).output().unwrap()
    };
    let public = |file| {
        cba_proto::text::public_keys_from_pem(&fs::read_to_string(dir.path().join(file)).unwrap()).unwrap()[0]
    };
    let load = "t load -C parent -u public -r private -c key";
    let opens = |fixed: &str| {
        let made = with_tpm(&format!(
            "t create -C parent -G ecc256:null:null -a '{fixed}sign|noda|userwithauth|sensitivedataorigin' -u public -r private
             {load}; t readpublic -c key -f pem -o key.pem"
        ));
        assert!(made.status.success(), "{made:?}");
        let credential = credential(&public("ek.pem"), &public("key.pem"), &[7; 32]).unwrap();
        // The tools' file has a magic number and a version first.
        fs::write(
            dir.path().join("credential"),
            [&[0xba, 0xdc, 0xc0, 0xde, 0, 0, 0, 1], &credential[..]].concat(),
        )
        .unwrap();
        let opened = with_tpm(&format!(
            "{load}; tpm2_startauthsession --policy-session -S session; tpm2_policysecret -S session -c e
             tpm2_activatecredential -c key -C ek -P session:session -i credential -o secret"
        ));
        opened.status.success() && fs::read(dir.path().join("secret")).unwrap() == [7; 32]
    };
    assert_eq!(["fixedtpm|fixedparent|", ""].map(opens), [true, false]);
}
