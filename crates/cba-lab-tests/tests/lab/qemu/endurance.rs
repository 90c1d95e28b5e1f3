//! Many proofs, long recordings and several callers.

use anyhow::Result;
use cba_proto::tee;

use crate::cross::ta;
use crate::device::Device;
use crate::lab::{HOME, Lab, status_call};
use crate::story::{self, DEVICE};

pub(super) fn two_hundred_proofs_do_not_grow_the_heap(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 5"))?;
    // Each session has an instance and a heap of its own, so all of this is one session.
    let mut calls = Vec::new();
    for number in 0..=200_u128 {
        calls.push(format!("{} {} out=512", tee::PROVE, lab.input(&number.to_be_bytes())?));
        calls.extend((number % 200 == 0).then(status_call));
    }
    let answers = lab.session(ta::CBA.uuid, &calls)?;
    assert!(answers.len() == 203 && answers.iter().all(|answer| answer.result.is_ok()), "{answers:?}");
    let ((before, _), (after, peak)) = (answers[1].heap()?, answers[202].heap()?);
    assert!(before > 0 && after <= before, "the heap in use went from {before} to {after} bytes");

    let keys = lab.site.operate("keys")?;
    for (number, answer) in (1..).zip(&answers[2..202]) {
        story::verify_on_host(&keys, &format!("{number:032x}"), &hex::encode(&answer.outputs[0].1), "tee")?;
    }
    lab.remark = format!("heap in use: {before} B before, {after} B after; peak {} KiB", peak.div_ceil(1024));
    Ok(())
}

pub(super) fn a_long_recording_streams_through(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, "--samples-per-second 25 --enrol-seconds 80")?;
    lab.site.replay_simulated(&format!("{HOME} --bandwidth 80 --channel 36 --rate 25 --seconds 100"))?;
    let answers = lab.session(ta::CBA.uuid, &[tee::ENROLL.to_string(), status_call()])?;
    assert_eq!(answers[0].result, Ok(()));
    let (uploaded, (_, peak)) = (lab.site.server_link.carried(), answers[1].heap()?);
    assert!(uploaded > 4 << 20, "only {uploaded} bytes reached the server");
    lab.remark =
        format!("{} KiB passed through a heap that peaked at {} KiB", uploaded >> 10, peak.div_ceil(1024));
    lab.prove().map(drop)
}

pub(super) fn two_clients_prove_at_once(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    for _ in 0..3 {
        let nonces = [lab.guest.ok("nonce")?, lab.guest.ok("nonce")?];
        let jobs = nonces.each_ref().map(|nonce| lab.guest.start(&format!("cba prove {nonce}")));
        for (nonce, job) in nonces.iter().zip(jobs) {
            let proof = lab.guest.finish(job?)?.succeeded()?;
            lab.verify(nonce, &proof, "")?.succeeded()?;
        }
    }
    // Callers that block in the secure world. Each must add to the queue that the others have written.
    lab.site.server_link.refuse();
    let script = "for n in 1 2 3; do crosscon-client prove-late $(printf %032x $n) & done; cba status; wait";
    lab.guest.run(script)?.succeeded()?;
    lab.site.server_link.mend()?;
    let queue = lab.guest.ok("queue flush")?;
    assert_eq!(queue.matches("proved").count(), 3, "{queue}");
    Ok(())
}
