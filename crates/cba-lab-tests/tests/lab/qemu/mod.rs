//! The tests that run on OP-TEE in QEMU. Each has a guest, a server and a sensor of its own.

mod attestation;
mod bridge;
mod calibration;
mod causes;
mod distance;
mod endurance;
mod identity;
mod interface;
mod neon;
mod network;
mod platforms;
mod pseudo_ta;
mod queue;
mod sealing;
mod sharing;
mod shell;
mod storage;
mod stories;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use cba_lab::debian::Unserved;
use cba_lab::device::DeviceImage;
use cba_lab::lab::{Kit, Lab};
use cba_lab::machine::Design;
use cba_lab::platform::{self, Platform, rollback};
use cba_lab::programs::Programs;
use cba_lab::{cache, files, paths};
use libtest_mimic::{Arguments, Completion, Conclusion, Failed, Trial};

/// Each takes one core while it does not wait for a time-out or a recording, so three keep two cores busy.
const GUESTS_AT_ONCE: usize = 3;

pub(crate) struct Test {
    pub(crate) name: &'static str,
    platform: &'static Platform,
    body: fn(&mut Lab<'_>) -> Result<()>,
}

macro_rules! tests {
    ($($module:ident::$name:ident $(on $platform:ident)?,)*) => {
        &[$(Test {
            name: concat!(stringify!($module), "::", stringify!($name)),
            platform: [$(&platform::$platform,)? &platform::PLAIN][0],
            body: $module::$name,
        },)*]
    };
}

/// The slowest come first, so that the guests finish together.
pub(crate) const TESTS: &[Test] = tests![
    pseudo_ta::a_slow_sensor_is_surveyed_and_tells_places_apart,
    endurance::two_hundred_proofs_do_not_grow_the_heap,
    storage::damaged_storage_is_mended_or_gives_an_error_and_admits_no_other_operator,
    network::a_failing_server_gives_an_error_and_the_next_call_works,
    network::a_failing_sensor_gives_an_error_and_the_next_call_works,
    queue::a_full_one_is_freed_by_a_flush_or_by_clearing_it,
    queue::a_live_proof_is_never_queued_and_ends_on_time,
    sealing::a_secret_opens_only_for_its_device_in_its_place,
    sharing::a_signal_cancels_a_recording,
    identity::a_certificate_renews_itself_until_the_device_is_revoked,
    sharing::other_tas_and_verify_answer_during_a_recording,
    sharing::commands_that_wait_leave_secure_memory_to_others,
    sharing::the_device_recovers_from_sigkill,
    network::rounds_that_are_held_back_give_a_deferred_proof,
    network::rounds_of_a_former_sensor_are_not_sent_again,
    network::a_short_overload_still_gives_a_live_proof,
    network::ipv6_is_tried_and_a_failed_connect_names_its_cause,
    storage::enrolment_survives_power_cuts,
    storage::a_device_that_lost_its_storage_returns_with_a_new_invite,
    storage::storage_of_the_first_release_opens,
    storage::a_full_disk_gives_a_clear_error_and_loses_nothing,
    storage::forget_keeps_the_operator_and_other_tas_objects,
    calibration::a_carried_sensor_calibrates_and_the_device_tells_places_apart,
    queue::it_survives_a_reboot,
    queue::a_change_of_sensor_makes_it_void,
    queue::neither_silence_nor_old_measurements_lock_a_device_out,
    watch::heartbeats_follow_the_place_and_leave_nothing_behind,
    watch::a_heartbeat_gives_way_to_a_proof,
    watch::an_unplugged_sensor_is_reported_and_the_operator_can_bridge_it,
    watch::a_watch_enrols_again_on_the_operators_order,
    watch::only_a_device_in_its_place_gets_a_certificate,
    causes::each_refusal_has_its_type,
    endurance::a_long_recording_streams_through,
    endurance::two_clients_prove_at_once,
    stories::the_story_passes_on_simulated_csi,
    shell::it_proves_and_ends_with_exit,
    stories::corpus_places_are_told_apart,
    stories::several_channels_are_surveyed_and_visited,
    stories::corpus_story_fails_with_the_places_swapped,
    interface::a_c_client_of_the_original_works,
    interface::wrong_parameters_are_refused_and_the_ta_keeps_serving,
    interface::the_devices_packages_follow_debians_rules,
    interface::each_ta_fits_in_480_kib_of_image_and_1_mib_of_heap,
    identity::a_server_or_sensor_with_the_wrong_key_is_refused,
    identity::a_used_expired_or_forged_invite_enrols_nothing,
    identity::a_device_follows_a_hand_over_and_outlives_a_wrong_address,
    identity::a_device_becomes_another_only_when_it_is_told_to_forget,
    identity::a_failed_second_enrolment_keeps_the_old_place,
    identity::a_proof_names_its_device,
    causes::an_enrolment_gives_a_radio_that_stops_up_within_twenty_seconds,
    causes::the_sensors_reason_is_told_and_dated_until_it_is_over,
    distance::ten_milliseconds_each_way_are_refused_and_load_is_not,
    distance::an_enrolment_over_a_slow_link_says_what_that_costs,
    distance::the_sensor_shuts_a_revoked_device_out,
    attestation::linux_and_the_software_tee_are_refused,
    attestation::another_ta_is_refused_whatever_its_measurement,
    bridge::the_original_commands_work_at_every_bandwidth,
    bridge::only_cba_ta_can_open_it,
    neon::the_matchers_kernel_passes_its_tests_on_arm64,
];

/// The tests that need more than Debian's stable release.
pub(crate) const PLATFORM_TESTS: &[Test] = tests![
    attestation::another_device_is_refused_and_the_key_outlives_lost_storage on FFA,
    attestation::another_release_is_refused_until_the_operator_allows_it on TA32,
    platforms::xen on XEN,
    platforms::ffa on FFA,
    platforms::rpmb on RPMB,
    platforms::ta32 on TA32,
    rollback::without_the_newest_copy_a_build_that_resets_mends_it on RPMB,
    platforms::arm32 on ARM32,
];

fn designs(tests: &[&Test]) -> BTreeMap<&'static str, Design> {
    tests.iter().map(|test| (test.platform.design.name, test.platform.design)).collect()
}

/// Builds the machines of `tests`, but for those that Debian no longer serves.
pub(crate) fn prepare(tests: &[&Test]) -> Result<()> {
    for (name, design) in designs(tests) {
        match DeviceImage::build(design) {
            Err(error) if design.is_excused_by(&error) => println!("skipped: the platform {name}: {error:#}"),
            built => drop(built?),
        }
    }
    Ok(())
}

/// Runs `first`, and `tests`. What a test leaves stays in `target/qemu/tests`.
pub(crate) fn run(harness: &Arguments, first: Vec<Trial>, tests: &[&'static Test]) -> Result<Conclusion> {
    let programs = Programs::build()?;
    let mut kits = BTreeMap::new();
    for (name, design) in designs(tests) {
        let kit = Kit::build(design, &programs);
        // Nothing excuses the plain machine.
        kits.insert(name, Arc::new(if name == platform::PLAIN.design.name { Ok(kit?) } else { kit }));
    }
    let trials = tests.iter().map(|&test| {
        let kit = Arc::clone(&kits[test.platform.design.name]);
        Trial::ignorable_test(test.name, move || test.run(&kit))
    });
    let _one_at_a_time = cache::lock(&paths::qemu().join("tests/lock"))?;
    let test_threads = harness.test_threads.or(Some(GUESTS_AT_ONCE));
    Ok(libtest_mimic::run(
        &Arguments { test_threads, ..harness.clone() },
        first.into_iter().chain(trials).collect(),
    ))
}

impl Test {
    fn run(&self, kit: &Result<Kit>) -> Result<Completion, Failed> {
        let name = self.name;
        if paths::lacks_corpus(name) {
            return Ok(Completion::ignored_with(format!("no corpus at {}", paths::corpus().display())));
        }
        if let Some(cause) = kit.as_ref().err().and_then(|error| error.downcast_ref::<Unserved>()) {
            return Ok(Completion::ignored_with(cause));
        }
        let dir = paths::qemu().join("tests").join(name.replace("::", "-"));
        let start = Instant::now();
        let attempt = || {
            files::fresh_dir(&dir)?;
            let mut lab = Lab::new(kit.as_ref().map_err(|error| anyhow!("{error:#}"))?, &dir)?;
            (self.body)(&mut lab)?;
            ensure!(!lab.guest.secure_log()?.contains("TA panicked"), "a TA panicked");
            Ok(lab.remark)
        };
        let remark = attempt().map_err(|error| format!("{error:#}\nIts logs are in {}", dir.display()))?;
        // The harness has no place for figures, and standard output is its own.
        eprintln!("{}", format!("{name} took {} s. {remark}", start.elapsed().as_secs()).trim_end());
        Ok(Completion::Completed)
    }
}
