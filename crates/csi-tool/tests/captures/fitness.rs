//! The verdicts of `inspect` and `plot`, alone, together and with a calibration.

use csi_capture::sim::{RoomSize, Simulation};

use crate::{assert_bad_input, folder, inspect, refuse, report, run, succeed, text};

fn place() -> Simulation {
    Simulation::default().seconds(60).rate(4.0)
}

#[test]
fn the_recommended_channels_transmitters_are_also_tried_together() {
    let hall = place().room_size(RoomSize::Large).room(2);
    let dir =
        folder(&[("two", &[hall.transmitters(5).channels([1, 6])]), ("one", &[place().transmitters(1)])]);
    let together = &inspect(dir.path(), "two")["together"];
    assert_eq!((&together["transmitters"], &together["fit"]), (&3.into(), &true.into()));
    let shown = succeed(dir.path(), &["inspect", "two"]);
    let (_, note) = shown.split_once("3 transmitters together, as a device enrols them: fit\n").unwrap();
    assert!(together["assessment"].as_str().unwrap().lines().all(|line| note.contains(line)), "{shown}");
    assert!(inspect(dir.path(), "one")["together"].is_null());
}

#[test]
fn with_nothing_fit_the_report_ends_in_status_1_and_advises_only_what_would_help() {
    let field = place().room_size(RoomSize::Open).people(0);
    let dir = folder(&[
        ("field", &[field]),
        ("walk", &[field.walking().seconds(90)]),
        ("brief", &[place().seconds(3)]),
    ]);
    let shown = refuse(dir.path(), &["inspect", "field"]);
    assert!(shown.contains("enrols them: not fit") && shown.contains("with --calibration"), "{shown}");
    assert!(!refuse(dir.path(), &["inspect", "brief"]).contains("--calibration"));
    let calibrated = run(dir.path(), &["inspect", "field", "--calibration", "walk"]);
    assert!(!text(&calibrated.stdout).contains("--calibration"));
}

#[test]
fn inspect_and_plot_take_a_calibration_and_say_when_it_is_refused() {
    let dir = folder(&[
        ("here", &[place()]),
        ("later", &[place().seed(1)]),
        ("walk", &[place().walking().seconds(90)]),
        ("still", &[place().people(0).seconds(90)]),
    ]);
    let inspect = |walk| run(dir.path(), &["inspect", "here", "--json", "--calibration", walk]);
    let calibrated = report(&inspect("walk"));
    assert!(calibrated["fit"] == true && calibrated["calibration"].as_str().unwrap().contains("02:53:49"));
    let refused = inspect("still");
    assert!(refused.status.code() == Some(1) && text(&refused.stderr).contains("the calibration is refused"));
    assert_bad_input(&inspect("gone"), "cannot read gone");
    assert_bad_input(&inspect("-"), "save standard input to a file first");

    let plot = |walk| succeed(dir.path(), &["plot", "here", "later", "-o", "out.svg", "--calibration", walk]);
    assert!(plot("walk").starts_with("Same place"));
    assert!(plot("still").starts_with("No score: the calibration is refused"));
    assert_bad_input(
        &run(dir.path(), &["plot", "here", "-o", "out.svg", "--calibration", "walk"]),
        "<OTHER>",
    );
}
