//! The TA's commands as callers other than `cba` see them.

use anyhow::{Context, Result};
use cba_proto::tee::{self, Code};

use crate::cross::{ARM64, ta};
use crate::device::{Device, SoftDevice};
use crate::files;
use crate::lab::{BRIEF, HOME, Lab};
use crate::process::Run;
use crate::story::DEVICE;

const ZERO_NONCE: &str = "00000000000000000000000000000000";

pub(super) fn a_c_client_of_the_original_works(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, BRIEF)?;
    lab.site.replay_simulated(HOME)?;
    lab.original_ok("enroll")?;
    assert_eq!(lab.original("enroll")?, Err(Code::EXTERNAL_CANCEL));

    let nonce = lab.original_ok("nonce")?;
    assert_ne!(nonce, lab.original_ok("nonce")?);
    let proof = lab.original_ok(&format!("prove-late {nonce}"))?;
    lab.original_ok(&format!("verify {nonce} {proof}"))?;
    // The original's example proves a nonce that never came from GET_NONCE.
    let early_proof = lab.original_ok(&format!("prove-early {ZERO_NONCE}"))?;
    lab.original_ok(&format!("verify {ZERO_NONCE} {early_proof:0<256}"))?;

    let foreign_proof = proof_from_another_server(lab, &nonce)?;
    verify_refuses_all_but(lab, &nonce, &proof, &foreign_proof)?;

    // A TA that was given only the server's keys verifies too, with no network.
    lab.factory_reset()?;
    lab.guest.provision(&lab.site.operate("keys")?)?.succeeded()?;
    lab.site.server_link.refuse();
    verify_refuses_all_but(lab, &nonce, &proof, &foreign_proof)
}

fn verify_refuses_all_but(lab: &mut Lab<'_>, nonce: &str, proof: &str, foreign_proof: &str) -> Result<()> {
    for (case, nonce, proof) in [
        ("a changed nonce", flip_bit(nonce, 15)?, proof.to_owned()),
        ("changed claims", nonce.to_owned(), flip_bit(proof, 7)?),
        ("a changed signature", nonce.to_owned(), flip_bit(proof, proof.len() / 2 - 8)?),
        ("another server's proof", nonce.to_owned(), foreign_proof.to_owned()),
        ("what the original's callers send after a failure", nonce.to_owned(), "01".repeat(64)),
    ] {
        assert_eq!(lab.original(&format!("verify {nonce} {proof}"))?, Err(Code::EXTERNAL_CANCEL), "{case}");
    }
    lab.original_ok(&format!("verify {nonce} {proof}")).map(drop)
}

fn flip_bit(text: &str, byte: usize) -> Result<String> {
    let mut bytes = hex::decode(text)?;
    bytes[byte] ^= 1;
    Ok(hex::encode(bytes))
}

/// A good proof of `nonce` for a device of the same name in another fleet.
fn proof_from_another_server(lab: &Lab<'_>, nonce: &str) -> Result<String> {
    let mut site = lab.other_site("127.0.0.1")?;
    let mut device = SoftDevice::create(&lab.kit.programs, &lab.dir.join("other-device"))?;
    device.provision(&site.invite(DEVICE, BRIEF)?)?.succeeded()?;
    site.replay_simulated(HOME)?;
    device.ok("enroll")?;
    device.ok(&format!("prove {nonce}"))
}

pub(super) fn wrong_parameters_are_refused_and_the_ta_keeps_serving(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let [empty, short, nonce, long, huge] = [0, 15, 16, 17, 2 << 20].map(|len| lab.input(&vec![7; len]));
    let (empty, short, nonce, long, huge) = (empty?, short?, nonce?, long?, huge?);
    let wrong = [
        (tee::GET_NONCE, String::new()),
        (tee::GET_NONCE, "value-out".into()),
        (tee::GET_NONCE, "value-inout".into()),
        (tee::GET_NONCE, "inout=16".into()),
        (tee::GET_NONCE, "out=16 value=1".into()),
        (tee::GET_NONCE, nonce.clone()),
        (tee::ENROLL, "none none none value=0".into()),
        (tee::PROVE, String::new()),
        (tee::PROVE, nonce.clone()),
        (tee::PROVE, format!("{empty} out=512")),
        (tee::PROVE, format!("{short} out=512")),
        (tee::PROVE, format!("{long} out=512")),
        (tee::PROVE, format!("{huge} out=512")),
        (tee::PROVE, format!("out=512 {nonce}")),
        (tee::PROVE, format!("{nonce} out=512 value=0")),
        (tee::VERIFY, format!("{short} {nonce}")),
        (tee::VERIFY, format!("{nonce} {huge}")),
        (tee::VERIFY, format!("{nonce} out=512")),
        (tee::VERIFY, "value=1 value=2".into()),
        (tee::PROVISION, huge.clone()),
        (tee::PROVISION, "value=1".into()),
        (tee::STATUS, nonce.clone()),
        (tee::FLUSH, "out=16".into()),
        (tee::LAST_FAILURE, "value-out".into()),
        (tee::HEARTBEAT, "value-out".into()),
        (tee::ASSESS, String::new()),
        (tee::CLEAR_QUEUE, "value=1".into()),
        (tee::FORGET, nonce.clone()),
        (tee::SET_OPTIONS, empty.clone()),
        (tee::CERTIFY, format!("{huge} out=4096")),
        (tee::PROVE_LIVE, format!("{nonce} {nonce} out=512")),
        (tee::LAST_REFUSAL, "value-out".into()),
        (tee::CALIBRATE, "value-out".into()),
    ];
    for (command, parameters) in wrong {
        assert_eq!(
            lab.call(command, &parameters)?.result,
            Err(Code::BAD_PARAMETERS),
            "{command}: {parameters}"
        );
    }
    assert_eq!(lab.call(0x7777, "")?.result, Err(Code::NOT_SUPPORTED));

    // The size that comes with SHORT_BUFFER must be enough for the next try.
    for (command, before, small) in [
        (tee::GET_NONCE, "", "out=15"),
        (tee::STATUS, "", "out=1"),
        (tee::STATUS, "", "null=0"),
        (tee::HEARTBEAT, "", "null=0"),
        (tee::ASSESS, "", "out=1"),
        (tee::PROVE, &*nonce, "out=8"),
    ] {
        let answer = lab.call(command, &format!("{before} {small}"))?;
        assert_eq!(answer.result, Err(Code::SHORT_BUFFER), "{command}: {small}");
        let needed = answer.outputs[0].0;
        assert_eq!(
            lab.call(command, &format!("{before} out={needed}"))?.result,
            Ok(()),
            "{command}: {needed}"
        );
    }

    // Room for more than the TA's whole heap must not make it allocate as much.
    for (command, before) in [(tee::GET_NONCE, ""), (tee::STATUS, ""), (tee::PROVE, &*nonce)] {
        let result = lab.call(command, &format!("{before} out={}", 2 << 20))?.result;
        assert!(matches!(result, Ok(()) | Err(Code::BAD_PARAMETERS)), "{command}: {result:?}");
    }
    lab.prove().map(drop)
}

pub(super) fn the_devices_packages_follow_debians_rules(lab: &mut Lab<'_>) -> Result<()> {
    crate::dist::device_packages_follow_debians_rules(ARM64, &lab.kit.image.signing)
}

/// A TA's heap is a static array, so it cannot use more than that array's size.
pub(super) fn each_ta_fits_in_480_kib_of_image_and_1_mib_of_heap(lab: &mut Lab<'_>) -> Result<()> {
    let signing = &lab.kit.image.signing;
    for (ta, packaged) in [ta::CBA, ta::BRIDGE].into_iter().zip(&lab.kit.image.tas) {
        let image = signing.build(ta)?;
        assert!(files::read(&image)? == files::read(packaged)?, "the package holds another {}", ta.package);
        let symbols = signing.arch.tool("nm").arg("--print-size").arg(image.with_extension("elf")).text()?;
        let heap =
            symbols.lines().find(|line| line.ends_with(" ta_heap")).and_then(|line| line.split(' ').nth(1));
        let heap = u64::from_str_radix(heap.context("no symbol ta_heap")?, 16)?;
        let size = image.metadata()?.len();
        assert!(size <= 480 << 10 && heap <= 1 << 20, "{}: image {size}, heap {heap}", ta.package);
        lab.remark += &format!("{}: {} KiB. ", ta.package, size.div_ceil(1024));
    }
    Ok(())
}
