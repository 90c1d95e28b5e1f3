//! What a device's state means, and what the operator should do next. Commands are quoted in backticks.

use cba_policy::{Basis, Cause, Device, FREE_ATTEMPTS, Outcome, Presence, date};
use cba_proto::{DeviceName, distance::RoundTrip};
use csi_match::LEAST_SURROUNDINGS;

/// Up to this, the limit still refuses 10 ms each way with room to spare. A cable is far quicker.
const SLOW_LINK: RoundTrip = RoundTrip(5_000);

/// Whether half of its place certificate's life has passed without a renewal.
pub(crate) fn is_expiring(device: &Device, now: u64) -> bool {
    !device.revoked
        && device.place_certificate.is_some_and(|issued| issued.warn_at.is_none() && now <= issued.expires)
}

/// What its standing means, and then its cause.
pub(crate) fn situation(device: &Device, now: u64) -> Vec<String> {
    let name = device.name;
    let replace = if device.has_enrolled { " --replace" } else { "" };
    let standing = match device.presence {
        _ if device.revoked => format!(
            "It is revoked, and gets nothing. If you have it back, run `cba-server invite {name} --replace`, and \
             provision and enrol it again."
        ),
        None if device.key.is_none() && device.open_offer(now).is_some() => format!(
            "It has an invite, and has not used it yet. On the device, run `cba provision invite.txt`, `cba calibrate` \
             and `cba enroll`. If the invite is lost, run `cba-server invite {name}{replace} > invite.txt`."
        ),
        None if device.key.is_none() => {
            format!("Its invite can no longer be used. Run `cba-server invite {name}{replace} > invite.txt`.")
        }
        None if device.permit.is_some() => format!(
            "It has no place yet, and takes wherever it is at its enrolment. On the device, run `cba calibrate` and \
             `cba enroll`. If it is not in your hands, run `cba-server revoke {name}`."
        ),
        None => {
            format!("Its time to enrol has ended. If you know where it is, run `cba-server reset {name}`.")
        }
        Some(Presence::InPlace) if device.cause().is_none() && !device.seems_stolen() => {
            "It is in its place. There is nothing to do.".into()
        }
        Some(Presence::InPlace) => {
            "It matched lately, but its latest recording missed. A few misses are ordinary.".into()
        }
        Some(Presence::Settling) => format!(
            "It is learning its room. Leave it where it is, and afterwards run `cba-server settle {name} --confirm`."
        ),
        Some(Presence::Unconfirmed) => "It calls, but has not shown that it is in its place.".into(),
        Some(Presence::Silent) => format!(
            "It sends no heartbeats. Check its power, its network and `cba watch` on it. If it is missing, run \
             `cba-server revoke {name}`."
        ),
        Some(Presence::Locked) => format!(
            "Too many of its proofs have failed, so further ones must wait. If it is in its place, run \
             `cba-server unlock {name}`. If it may have been stolen, run `cba-server revoke {name}`."
        ),
    };
    let when = if device.presence == Some(Presence::Silent) { "Before it fell silent: " } else { "" };
    let was_gone = device.valid_place().is_some_and(|place| place.diagnosis.was_gone);
    // What a thief does next must not bring harmless advice.
    let cause = match device.cause() {
        cause if was_gone && cause != Some(Cause::Gone) => Some(format!(
            "Since its last match it has heard other access points than at its place, so it has left the site, whatever \
             its latest heartbeat shows. If it was stolen, run `cba-server revoke {name}`. If you moved it, run \
             `cba-server reset {name}`, and calibrate and enrol it there."
        )),
        Some(_) if device.has_replayed => Some(meaning(Cause::Replayed, device)),
        cause => cause.map(|cause| format!("{when}{}", meaning(cause, device))),
    };
    [standing].into_iter().chain(cause).collect()
}

fn meaning(cause: Cause, device: &Device) -> String {
    let name = device.name;
    let (revoke, enrol) =
        (format!("`cba-server revoke {name}`"), format!("`cba-server reset {name} --keep-place`"));
    let allow = |reason| format!("`cba-server allow {name} --for 4h --reason '{reason}'`");
    let known = device.place.as_ref().map_or(0, |place| place.diagnosis.surroundings.count());
    match cause {
        Cause::Gone => format!(
            "It hears other access points than at its place, so it has left the site. If it was stolen, run {revoke}. \
             If you moved it, run `cba-server reset {name}`, and calibrate and enrol it there."
        ),
        Cause::Changed => format!(
            "It hears its usual access points, and the channel is steady but different. It was nudged or carried \
             within the site, or the room has changed, or someone sits close by. Have someone look. If it is missing, \
             run {revoke}. If it is where it should be and this lasts, run `cba-server re-enrol {name}` while the room is empty."
        ),
        Cause::Busy => format!(
            "It hears its usual access points, and people are moving around it. That passes. If it happens often, run \
             `cba-server settle {name}`, or `cba-server configure {name} --grace 4h`."
        ),
        Cause::NothingHeard => format!(
            "Its radio works and hears nobody. The access points are off, or it is out of all range. Check them, and \
             that it is still there. If it is, {} keeps it working meanwhile. If not, run {revoke}.",
            allow("access points off")
        ),
        Cause::SensorUnreachable => format!(
            "It gets no measurement from its sensor. Check the sensor's power and cable, and run `cba-sensor doctor` \
             there. A device that was stolen without its sensor looks the same. If it is in its place, {} keeps it \
             working meanwhile. If not, run {revoke}.",
            allow("sensor broken")
        ),
        Cause::TransmittersOff => format!(
            "It hears some of its usual surroundings, but too little of the access points that it was enrolled with. \
             Switch those on again; {} keeps it working meanwhile. If they are gone for good, run {enrol}, and enrol it again.",
            allow("access points off")
        ),
        Cause::CannotTell if known < LEAST_SURROUNDINGS => format!(
            "The server cannot tell why it misses: it knows {known} access points around it, and a move shows only with \
             {LEAST_SURROUNDINGS}. Have someone look. If it was stolen, run {revoke}."
        ),
        Cause::CannotTell => format!(
            "The server cannot tell why it misses: the latest recording showed too little. If that lasts, have someone \
             look. If it was stolen, run {revoke}."
        ),
        Cause::TooFar => format!("It is too far from its sensor. If it was stolen, run {revoke}."),
        Cause::Replayed => format!(
            "Its sensor sent frames that the server has seen before. Unless it is a trial on a capture, someone is \
             feeding it a recording: run {revoke}."
        ),
        Cause::Late => format!(
            "It matched, but the recording took too long to arrive. Check its network, and that it does not sleep. \
             {} keeps it working meanwhile.",
            allow("slow network")
        ),
        Cause::CutOff => format!(
            "A heartbeat ended without a verdict, as when it gives way to a proof or the network fails. If that lasts, \
             read the output of `cba watch` on it, and `cba-server audit --device {name}`."
        ),
        Cause::RateLimited => format!(
            "It sends more heartbeats than the server allows. Give `cba watch` a longer `--every`, or run \
             `cba-server configure {name} --certificate-lifetime 1h` if its certificates are very short."
        ),
        Cause::ServerBusy => format!(
            "The server was too busy for its heartbeat, and it tries again by itself. If that lasts, add a replica; \
             `cba-server show {name}` says when its certificate ends."
        ),
        Cause::UnsafeTemplate => {
            format!("Its template cannot be used. Run {enrol}, and calibrate and enrol it again.")
        }
    }
}

fn certificates(device: &Device, now: u64) -> Option<String> {
    let name = device.name;
    let issued = device.place_certificate.filter(|issued| now <= issued.expires);
    match (&device.allowance, issued) {
        (Some(allowance), _) => Some(format!(
            "It gets place certificates on your word until {}, wherever it is. `cba-server allow {name} --end` ends that.",
            date(allowance.until)
        )),
        (_, Some(issued)) if is_expiring(device, now) && !device.seems_stolen() => Some(format!(
            "Its place certificate has not been renewed, and ends at {}. If you know that it is in its place, \
             `cba-server allow {name} --for 4h --reason checked` keeps it working.",
            date(issued.expires)
        )),
        (_, Some(issued)) if issued.basis == Basis::Grace && !device.revoked => Some(format!(
            "Its latest place certificate was given by grace. `cba-server configure {name} --grace off` ends that."
        )),
        _ => None,
    }
}

pub(crate) fn warnings(device: &Device, now: u64) -> Vec<&'static str> {
    let (place, may_enrol) = (device.valid_place(), device.may_enrol_until().is_some());
    let last_heartbeat = place.and_then(|place| place.last_heartbeat);
    let warnings = [
        ("heartbeat refused", last_heartbeat.is_some_and(|(_, outcome)| outcome != Outcome::Accepted)),
        ("seems stolen", device.seems_stolen()),
        ("secrets released", device.sealing.release.is_some()),
        ("allowed", device.allowance.is_some()),
        (
            "in grace",
            place.is_some()
                && device
                    .place_certificate
                    .is_some_and(|one| one.basis == Basis::Grace && now <= one.expires),
        ),
        ("certificate expiring", is_expiring(device, now)),
        ("too far from its sensor", place.is_some_and(|place| place.too_far.is_some())),
        ("copied", !device.revoked && device.rolling_code.copied.is_some()),
        ("key in use", place.is_some() && device.shares_key_with.is_some()),
        ("software TEE", !device.revoked && device.is_overrated()),
        ("slow link to its sensor", slow_link(device).is_some()),
        ("margin shrinking", place.is_some_and(|place| place.margin.is_shrinking())),
        ("invite expired", device.lacks_invite(now)),
        ("may be replaced", (device.has_enrolled || device.revoked) && device.open_offer(now).is_some()),
        ("settling unconfirmed", device.unconfirmed_since().is_some() && device.settling.end().is_none()),
        ("threshold raised", place.is_some() && device.attempts.unaccepted >= FREE_ATTEMPTS),
        ("unsafe template", place.is_some_and(|place| place.is_unsafe)),
        (if device.has_enrolled { "may enrol again" } else { "may enrol" }, may_enrol),
        ("may not enrol", device.state() == "registered" && !may_enrol),
        ("useless settings", device.terms.flaw().is_some()),
    ];
    warnings.into_iter().filter_map(|(warning, holds)| holds.then_some(warning)).collect()
}

/// How to replace a template that can be read.
pub(crate) fn enrol_anew(name: &DeviceName) -> String {
    format!(
        "run `cba-server reset {name} --keep-place`, and on the device `cba calibrate`; then mount its sensor, and \
         run `cba enroll`"
    )
}

/// What it costs that it was enrolled far from its sensor, if it was.
pub(crate) fn slow_link(device: &Device) -> Option<String> {
    let (name, limit) = (device.name, device.round_trip_limit());
    let enrolled = device.valid_place()?.round_trip.filter(|&enrolled| enrolled > SLOW_LINK)?;
    Some(format!(
        "{name} was enrolled with a round trip of {enrolled} to its sensor. So it is accepted from wherever that takes \
         up to {limit}, which is {} km of fibre, and a thief need only leave the sensor behind. Connect the two \
         directly, run `cba-server reset {name} --keep-place`, and enrol it again.",
        limit.kilometres()
    ))
}

/// What to do about each sign that it has been stolen or cloned.
fn doubts(device: &Device) -> [Option<String>; 4] {
    let (name, place) = (device.name, device.valid_place());
    let too_far = place.and_then(|place| place.too_far).map(|timed| {
        format!(
            "The round trip to its sensor took {timed}, and its limit is {}. If it has been taken away from the \
             sensor, run `cba-server revoke {name}`. If you have changed the link between them, run \
             `cba-server reset {name} --keep-place`, and enrol it again.",
            device.round_trip_limit()
        )
    });
    let copied = device.rolling_code.copied.map(|time| {
        format!(
            "Two copies of it took turns on {}. Run `cba-server revoke {name}`, and give the true one a new key \
             with `cba-server invite {name} --replace`. If you restored it or the server twice that day, \
             `cba-server unlock {name}` ends this warning.",
            date(time)
        )
    });
    let shared = place.and(device.shares_key_with).map(|other| {
        format!(
            "It gets no place certificate, because {other} has had one for the same key, and each could pass for the \
             other. Delete the file of `cba watch --key` on both."
        )
    });
    let overrated = device.is_overrated().then(|| {
        format!("It runs on the software TEE, and is refused until you run `cba-server configure {name} --assurance software`.")
    });
    [too_far, copied, shared, overrated].map(|step| step.filter(|_| !device.revoked))
}

/// What the device waits for the operator to do.
pub(crate) fn needed_steps(device: &Device, now: u64) -> Vec<String> {
    let name = device.name;
    let replace = device.valid_place().is_some_and(|place| place.is_unsafe).then(|| {
        format!(
            "Its template is of an earlier release, and other places might pass for its own. So it is refused \
             until you {}.",
            enrol_anew(&name)
        )
    });
    // Confirming clears them too.
    let is_raised = device.attempts.unaccepted >= FREE_ATTEMPTS
        && !device.revoked
        && device.unconfirmed_since().is_none();
    let unlock = (is_raised && !device.seems_stolen()).then(|| {
        format!(
            "Its unaccepted attempts have raised its threshold. If you have checked that it is at its place, run \
             `cba-server unlock {name}`."
        )
    });
    doubts(device)
        .into_iter()
        .chain([certificates(device, now), replace, confirming(device), slow_link(device), unlock])
        .flatten()
        .collect()
}

/// The commands that its advice has, each with the paragraph that first names it. The operator words the reason.
pub(crate) fn advised_commands(device: &Device, now: u64) -> Vec<(String, String)> {
    let mut found = Vec::<(String, String)>::new();
    for paragraph in situation(device, now).into_iter().chain(needed_steps(device, now)) {
        for command in paragraph
            .split('`')
            .filter_map(|part| part.strip_prefix("cba-server ")?.split(" --reason").next())
        {
            if found.iter().all(|(known, _)| known != command) {
                found.push((command.into(), paragraph.clone()));
            }
        }
    }
    found
}

/// How to conclude a settling, if it has taught anything.
pub(crate) fn confirming(device: &Device) -> Option<String> {
    let (name, since) = (device.name, date(device.unconfirmed_since()?));
    Some(format!(
        "What settling has taught it since {since} counts for nothing until you confirm it. If it has not been \
         moved since then, run `cba-server settle {name} --confirm`; if it may have been, \
         `cba-server settle {name} --discard`. Either ends the settling."
    ))
}
