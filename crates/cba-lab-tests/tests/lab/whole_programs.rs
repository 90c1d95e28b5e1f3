//! The tests on the host that need all four programs built.

use std::{env, io};

use anyhow::{Result, bail, ensure};
use cba_lab::process::Run;
use cba_lab::programs::Programs;
use cba_lab::site::Site;
use cba_lab::story::{Captures, Narrator};
use cba_lab::{dist, files, host, manual, paths, python, show};
use libtest_mimic::{Arguments, Conclusion, Trial};

type Body = fn() -> Result<()>;
const TESTS: [(&str, Body); 12] = [
    ("the_demo_passes", the_demo_passes),
    ("the_demo_copes_with_a_capture_for_one_proof", the_demo_copes_with_a_capture_for_one_proof),
    ("the_host_packages_run_the_walk_through", dist::host_packages_run_the_walk_through),
    ("the_packages_follow_debians_rules", dist::packages_follow_debians_rules),
    ("the_c_library_passes_every_vector", dist::the_c_library_passes_every_vector),
    (
        "the_image_runs_unprivileged_on_a_read_only_root",
        dist::the_image_runs_unprivileged_on_a_read_only_root,
    ),
    ("the_alert_rules_fire", dist::the_alert_rules_fire),
    ("other_programs_take_the_api_and_the_certificates", other_programs_take_the_api_and_the_certificates),
    ("the_tutorial_does_what_it_says", || manual::does_what_it_says("tutorial")),
    ("the_guide_to_many_shops_does_what_it_says", || manual::does_what_it_says("shops")),
    ("the_guide_to_disks_does_what_it_says", || manual::does_what_it_says("disks")),
    ("clevis_and_curl_work_with_a_tpm", clevis_and_curl_work_with_a_tpm),
];

/// They run in turn, since the tutorial's `cargo build` replaces the programs that the others use.
pub(crate) fn run(harness: &Arguments, selects: impl Fn(&str) -> bool) -> Conclusion {
    let trials = TESTS
        .into_iter()
        .filter(|(name, _)| selects(name))
        .map(|(name, body)| Trial::test(name, move || body().map_err(|error| format!("{error:#}").into())));
    libtest_mimic::run(&Arguments { test_threads: Some(1), ..harness.clone() }, trials.collect())
}

fn other_programs_take_the_api_and_the_certificates() -> Result<()> {
    let (python, dir) = (
        python::programs(&["schemathesis==4.32.5", "cryptography==45.0.7"])?,
        paths::target().join("tmp/other-programs"),
    );
    files::fresh_dir(&dir)?;
    let path = env::join_paths(
        [paths::target().join("debug")].into_iter().chain(env::split_paths(&host::search_path()?)),
    )?;
    let mut script = manual::isolated(include_str!("other-programs.sh"));
    script.current_dir(&dir).env("PATH", path).env("PYTHON", python).env("CBA_SERVER_DIR", "server");
    script
        .env("RULES", paths::workspace().join("packaging/cba-server/usr/share/cba-server/alerts.yml"))
        .text()?;
    files::remove_dir(dir)
}

fn clevis_and_curl_work_with_a_tpm() -> Result<()> {
    let dir = paths::target().join("tmp/with-a-tpm");
    files::fresh_dir(&dir)?;
    let own = [paths::target().join("debug"), paths::workspace().join("packaging/disks/usr/bin")];
    let path = env::join_paths(own.into_iter().chain(env::split_paths(&host::search_path()?)))?;
    manual::isolated(include_str!("with-a-tpm.sh")).current_dir(&dir).env("PATH", path).text()?;
    files::remove_dir(dir)
}

fn the_demo_passes() -> Result<()> {
    let dir = paths::target().join("tmp/demo");
    show::on_software_tee(&mut Narrator(io::sink()), &Programs::built(), &dir, &Captures::default())
}

/// The shortest capture that gives a first proof has nothing left for the last.
fn the_demo_copes_with_a_capture_for_one_proof() -> Result<()> {
    let (programs, dir) = (Programs::built(), paths::target().join("tmp/short-demo"));
    let mut source = Site::create(&programs, &dir.join("captures"), "127.0.0.1")?;
    let [enrol, _, elsewhere] = Captures::default().resolve(&mut source)?.map(Some);
    let mut captures = Captures { enrol, here: None, elsewhere };
    for seconds in (2..=20).step_by(2) {
        captures.here = Some(source.simulate(&format!("--place 0 --seconds {seconds}"))?);
        let mut narrator = Narrator(Vec::new());
        let ending = show::on_software_tee(&mut narrator, &programs, &dir, &captures);
        let told = String::from_utf8(narrator.0)?;
        if told.contains("verify in the TA") {
            ensure!(ending.is_ok() && told.contains("too short for a second"), "{told}{ending:?}");
            return Ok(());
        }
    }
    bail!("no capture of up to 20 s gave a proof")
}
