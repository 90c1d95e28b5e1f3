//! What Prometheus sees. No label names a device, and the number of series is bounded.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

#[derive(Clone, Copy, PartialEq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum RequestKind {
    Keys,
    HandOvers,
    Register,
    Sync,
    Calibrate,
    Enrol,
    Prove,
    Heartbeat,
    Assess,
    Seal,
    Unseal,
    Unknown,
}

/// How an exchange ended, as the metrics and the logs name it.
#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Ending {
    Accepted,
    Done,
    Reconnect,
    Busy,
    Error,
    CutOff,
    Version,
    BadRequest,
    InviteUnknown,
    InviteUsed,
    InviteExpired,
    AttestationMissing,
    AttestationInvalid,
    MeasurementNotAllowed,
    UnknownDevice,
    Revoked,
    AlreadyEnrolled,
    NotEnrolled,
    Unfit,
    Mismatch,
    TooLittleEvidence,
    Replayed,
    Late,
    RateLimited,
    UnsafeTemplate,
    EnrolmentClosed,
    TooFar,
    KeyInUse,
    SoftwareTee,
    NoMeasurement,
    Excused,
    EnrolAgain,
    OtherSeal,
    WrongTpm,
}

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub(super) struct Metrics {
    pub(super) exchanges: Gauge,
    pub(super) backlog: Gauge,
    pub(super) failed_handshakes: Counter,
    pub(super) connections: Family<Labels<1>, Gauge>,
    pub(super) ready: Gauge,
    pub(super) devices: Family<Labels<1>, Gauge>,
    pub(super) causes: Family<Labels<1>, Gauge>,
    pub(super) by_label: Family<[(&'static str, String); 3], Gauge>,
    pub(super) seem_stolen: Gauge,
    pub(super) allowed: Gauge,
    pub(super) expiring: Gauge,
    pub(super) may_enrol: Gauge,
    pub(super) damaged: Gauge,
    pub(super) waiting_alerts: Gauge,
    pub(super) failed_alerts: Counter,
    requests: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
    registry: Registry,
}

impl Metrics {
    pub(super) fn new() -> Self {
        fn add<M: prometheus_client::registry::Metric + Clone>(
            to: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            to.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("cba");
        let to = &mut registry;
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 3.0, 13));
        let metrics = Self {
            exchanges: add(to, "exchanges", "Exchanges under way", Gauge::default()),
            backlog: add(to, "matcher_backlog", "Rounds waiting for the matcher or in it", Gauge::default()),
            failed_handshakes: add(to, "failed_handshakes", "TLS handshakes that failed", Counter::default()),
            connections: add(to, "connections", "Open connections", Family::default()),
            ready: add(to, "ready", "1 if the server can serve devices", Gauge::default()),
            devices: add(to, "devices", "Enrolled devices of the whole fleet", Family::default()),
            causes: add(to, "devices_missing", "Devices whose latest heartbeat missed", Family::default()),
            by_label: add(
                to,
                "devices_by_label",
                "Enrolled devices, for each value of metric_labels",
                Family::default(),
            ),
            seem_stolen: add(
                to,
                "devices_seem_stolen",
                "Devices that have been gone, too far or replayed, and have not matched since",
                Gauge::default(),
            ),
            allowed: add(
                to,
                "devices_allowed",
                "Devices that get certificates on the operator's word",
                Gauge::default(),
            ),
            expiring: add(
                to,
                "certificates_expiring",
                "Place certificates that are over half spent",
                Gauge::default(),
            ),
            may_enrol: add(
                to,
                "devices_may_enrol",
                "Devices that may take any place as theirs",
                Gauge::default(),
            ),
            damaged: add(to, "damaged_records", "Devices and webhooks that cannot be read", Gauge::default()),
            waiting_alerts: add(
                to,
                "waiting_alerts",
                "Alerts that a webhook has not taken yet",
                Gauge::default(),
            ),
            failed_alerts: add(to, "failed_alerts", "Tries to send an alert that failed", Counter::default()),
            requests: add(to, "requests", "Finished exchanges", Family::default()),
            durations: add(
                to,
                "request_seconds",
                "Length of exchanges",
                Family::new_with_constructor(histogram),
            ),
            registry,
        };
        // An alert on a counter's rise would miss the first event of a series that begins with it.
        for kind in RequestKind::iter() {
            Ending::iter().for_each(|ending| _ = metrics.counter(kind, ending));
        }
        metrics
    }

    fn counter(&self, kind: RequestKind, ending: Ending) -> Counter {
        self.requests.get_or_create(&[("request", kind.into()), ("outcome", ending.into())]).clone()
    }

    pub(super) fn count(&self, kind: RequestKind, ending: Ending, took: Duration) {
        self.counter(kind, ending).inc();
        self.durations.get_or_create(&[("request", kind.into())]).observe(took.as_secs_f64());
    }

    pub(super) fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
