//! Enrolling again on the server's order, with nobody at the device.

use cba_proto::server::{Refusal, Reply, Request};

use crate::{
    causes::{among, at_another_site, installed},
    distance::timed,
    kit::{Fleet, Receiver, enrolment_rounds, eventually, fresh, recording, walk},
};

on_both_stores!(a_refitted_shop_enrols_again_but_for_a_device_that_is_gone);

fn a_refitted_shop_enrols_again_but_for_a_device_that_is_gone(fleet: &Fleet) {
    let server = fleet.serve();
    let [mut door, mut stolen] =
        ["door", "stolen"].map(|name| installed(fleet, &server, &format!("{name} --label shop=7")));
    stolen.heartbeat(&at_another_site()).unwrap_err();
    let (changed, told) = fleet.expect(0, "re-enrol --label shop=7 --for 2h");
    assert!(changed == "door\n" && told.contains("left out: stolen seems to be gone"), "{told}");
    fleet.tells(2, "re-enrol stolen", "seems to be gone");
    fleet.tells(0, "reset --label shop=7 --keep-place --dry-run", "left out: stolen");
    assert_eq!(stolen.enrol(fresh(), &recording(1, 120)), Err(Refusal::AlreadyEnrolled));
    assert!(fleet.run("devices").contains("may enrol again"));

    let refitted = |seconds| among(0, recording(1, seconds));
    assert_eq!(door.heartbeat(&refitted(60)), Err(Refusal::EnrolAgain));
    assert_eq!(door.heartbeat(&refitted(60)), Err(Refusal::Mismatch), "the next ones are judged");
    assert_eq!(door.calibrate(&walk()), Err(Refusal::AlreadyEnrolled));
    assert_eq!((door.enrol(fresh(), &refitted(120)), door.heartbeat(&refitted(60))), (Ok(()), Ok(())));
    assert_eq!(door.enrol(fresh(), &refitted(120)), Err(Refusal::AlreadyEnrolled));
    assert_eq!(fleet.audited("place-replaced").len(), 1);
}

#[test]
fn a_device_that_is_stolen_unnoticed_gets_no_new_place_from_an_order() {
    let fleet = Fleet::new(None);
    let (receiver, server) = (Receiver::add_to(&fleet, None), fleet.serve());
    let mut door = installed(&fleet, &server, "door --label shop=7");
    let mut at_the_thiefs = among(1, recording(1, 120));
    at_the_thiefs.iter_mut().for_each(|frame| frame.link.transmitter.0[2] ^= 1);
    for (rounds, why) in [
        (enrolment_rounds(&at_the_thiefs), "does not hear the access points"),
        (timed(enrolment_rounds(&among(0, recording(0, 120))), &[40_000]), "further from its sensor"),
    ] {
        door.heartbeat(&among(0, recording(0, 60))).unwrap();
        fleet.run("re-enrol door");
        let reply = door.exchange(Request::Enrol { attempt: fresh() }, &rounds).unwrap();
        assert!(matches!(&reply, Reply::Refused(Refusal::Unfit(words)) if words.contains(why)), "{reply:?}");
        assert_eq!(
            door.enrol(fresh(), &recording(0, 120)),
            Err(Refusal::AlreadyEnrolled),
            "that ends the order"
        );
        fleet.tells(2, "reset --label shop=7", "left out: door seems to be gone");
        assert!(fleet.run("show door").contains("cba-server revoke door"));
    }
    let refusals =
        || receiver.messages().iter().filter(|one| one.body["type"] == "device.re_enrolment_refused").count();
    eventually(|| (refusals() == 2).then_some(()));
}

#[test]
fn an_order_ends_with_its_time_a_word_and_a_restore() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut door = installed(&fleet, &server, "door");
    let ends: [&dyn Fn(); 2] = [&|| drop(fleet.run("re-enrol door --end")), &|| fleet.step_clock_to(3700)];
    for end in ends {
        fleet.run("re-enrol door");
        end();
        assert_eq!(door.enrol(fresh(), &among(0, recording(1, 120))), Err(Refusal::AlreadyEnrolled));
    }
    let restored = Fleet::empty();
    fleet.run("re-enrol door --for 24h");
    fleet.run(&format!("backup -o {}", restored.path("backup").display()));
    restored.tells(0, "restore backup", "closed for door: its order to enrol again");
}
