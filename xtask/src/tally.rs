//! Adds up what the test programs report, since Cargo gives no total.

use std::fmt;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) passed: usize,
    pub(crate) skipped: usize,
    pub(crate) failures: Vec<String>,
    /// Each test that skipped itself as it ran, with the cause.
    causes: Vec<String>,
}

impl Tally {
    pub(crate) fn add(&mut self, other: Self) {
        self.passed += other.passed;
        self.skipped += other.skipped;
        self.failures.extend(other.failures);
        self.causes.extend(other.causes);
    }

    /// Counts the output of `cargo test`. A test that `is_skipped` has passed without doing anything.
    ///
    /// The figures come from each program's last line, since a child process can break into any other.
    pub(crate) fn of_cargo_test(output: &str, is_skipped: impl Fn(&str) -> bool) -> Self {
        let mut tally = Self::default();
        let mut hollow = 0;
        for line in output.lines() {
            if let Some(summary) = line.strip_prefix("test result: ") {
                let count = |kind| {
                    summary.split(['.', ';']).find_map(|part| part.strip_suffix(kind)?.trim().parse().ok())
                };
                tally.passed += count("passed").unwrap_or(0);
                tally.skipped += count("ignored").unwrap_or(0);
            } else if let Some(name) = line.strip_prefix("---- ").and_then(|rest| rest.strip_suffix(" ----"))
            {
                tally.failures.push(name.trim_end_matches(" stdout").to_owned());
            } else if let Some((name, result)) =
                line.strip_prefix("test ").and_then(|rest| rest.split_once(" ... "))
            {
                hollow += usize::from(is_skipped(name) && !result.starts_with("ignored"));
                let cause = result.strip_prefix("ignored (").and_then(|rest| rest.strip_suffix(')'));
                tally.causes.extend(cause.map(|cause| format!("{}: {cause}", name.trim_end())));
            }
        }
        Self { passed: tally.passed.saturating_sub(hollow), skipped: tally.skipped + hollow, ..tally }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.causes.iter().try_for_each(|cause| writeln!(out, "skipped: {cause}"))?;
        self.failures.iter().try_for_each(|name| writeln!(out, "failed: {name}"))?;
        write!(out, "{} passed, {} failed, {} skipped", self.passed, self.failures.len(), self.skipped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_corpus_test_that_did_nothing_counts_as_skipped() {
        let output = "test a ... ok\ntest corpus_b ... ok\ntest c ... FAILED\ntest d ... ignored\n\
                      ---- c stdout ----\n\
                      test result: FAILED. 2 passed; 1 failed; 1 ignored; 0 measured; finished in 0.01s\n\
                      test result: ok. 4 passed; 0 failed; 0 ignored; 0 measured; finished in 1.50s\n";
        let tally = Tally::of_cargo_test(output, |name| name.starts_with("corpus_"));
        assert_eq!(tally.to_string(), "failed: c\n5 passed, 1 failed, 2 skipped");
    }

    #[test]
    fn a_test_that_skips_itself_counts_once_and_gives_its_cause() {
        let output = "test a        ... ok\ntest corpus_b ... ignored (no corpus)\ntest c        ... FAILED\n\
                      ---- c ----\n\
                      test result: FAILED. 1 passed; 1 failed; 1 ignored; 0 measured; finished in 0.01s\n";
        let tally = Tally::of_cargo_test(output, |name| name.starts_with("corpus_"));
        assert_eq!(
            tally.to_string(),
            "skipped: corpus_b: no corpus\nfailed: c\n1 passed, 1 failed, 1 skipped"
        );
    }
}
