//! Counts test results across runners.

use std::collections::BTreeSet;
use std::fmt;

use crate::paths;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) passed: usize,
    pub(crate) skipped: usize,
    pub(crate) failures: Vec<String>,
    /// Each platform that was skipped, with the cause.
    pub(crate) unserved: BTreeSet<String>,
}

impl Tally {
    /// Whether a test needs the corpus and may do without it here. In CI it may not.
    pub(crate) fn is_skipped(name: &str) -> bool {
        let needs_corpus = name.split("::").any(|part| part.starts_with("corpus_"));
        needs_corpus && !paths::corpus().is_dir() && cba_testkit::may_skip()
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.passed += other.passed;
        self.skipped += other.skipped;
        self.failures.extend(other.failures);
        self.unserved.extend(other.unserved);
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
            } else if let Some(name) =
                line.strip_prefix("---- ").and_then(|rest| rest.strip_suffix(" stdout ----"))
            {
                tally.failures.push(name.to_owned());
            } else if let Some((name, _)) =
                line.strip_prefix("test ").and_then(|rest| rest.split_once(" ... "))
            {
                hollow += usize::from(is_skipped(name));
            }
        }
        Self { passed: tally.passed.saturating_sub(hollow), skipped: tally.skipped + hollow, ..tally }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.unserved.iter().try_for_each(|platform| writeln!(out, "skipped: {platform}"))?;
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
}
