//! The Prometheus metrics. `docs/operating.md` lists them. No label comes from a client.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use wetink_core::query::{Service, Transport};
use wetink_wire::message::Rcode;

use super::computed_status::{AliasReport, MemberReport};
use super::status::{DriftState, SecondaryReport, StatusReport, ZoneReport};
use crate::keys::parent::DsStatus;
use crate::telemetry::counters::{self, LATENCY_BOUNDS, by_zone, total};
use crate::telemetry::{dnstap, log};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[rustfmt::skip]
const RCODES: [Rcode; 13] = [
    Rcode::NOERROR, Rcode::FORMERR, Rcode::SERVFAIL, Rcode::NXDOMAIN, Rcode::NOTIMP, Rcode::REFUSED,
    Rcode::YXDOMAIN, Rcode::YXRRSET, Rcode::NXRRSET, Rcode::NOTAUTH, Rcode::NOTZONE, Rcode::BADVERS,
    Rcode::BADCOOKIE,
];

pub fn render(status: StatusReport, service: Arc<Service>) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("wetink");
    let mut out = String::new();
    registry.register_collector(Box::new(Scrape { status, service }));
    text::encode(&mut out, &registry).map(|()| out)
}

struct Scrape {
    status: StatusReport,
    service: Arc<Service>,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scrape").finish_non_exhaustive()
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page(encoder);
        page.traffic()?;
        if by_zone::is_enabled() {
            page.traffic_by_zone(&self.service)?;
        }
        page.latency()?;
        page.counter(
            "dnstap_dropped",
            "Messages that dnstap could not write",
            dnstap::dropped_messages(),
        )?;
        page.counter(
            "log_lines_dropped",
            "Log lines that were not read in time",
            log::dropped_lines(),
        )?;
        page.gauge(
            "dnstap_failing",
            "Whether dnstap cannot be written",
            dnstap::is_failing().into(),
        )?;
        page.gauge("connections", "Open connections", self.status.connections as i64)?;
        page.gauge(
            "reload_failed",
            "Whether the latest reload failed",
            self.status.reload_failed.into(),
        )?;
        page.zones(&self.status.zones)?;
        page.key_changes(&self.status.zones)?;
        page.bundles(&self.status.zones)?;
        page.name_servers(&self.status.zones)?;
        page.pool_members(&self.status.zones)?;
        page.aliases(&self.status.zones)?;
        page.secondaries(&self.status.zones)
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn traffic(&mut self) -> fmt::Result {
        let questions = Transport::ALL
            .map(|transport| (transport.name(), total(|c| &c.questions[transport as usize])));
        self.counters("questions", "Requests received", "transport", questions)?;
        let (named, others) = counters::questions_by_type();
        let types = named.iter().map(|(rtype, count)| (rtype.to_string(), *count));
        let types = types.chain([("other".to_owned(), others)]);
        self.counters("question_types", "Requests by the type of their question", "type", types)?;
        self.counter(
            "proxy_protocol_dropped",
            "Requests whose PROXY header was missing, malformed or not allowed",
            total(|c| &c.bad_proxy_headers),
        )?;
        let responses = RCODES.map(|rcode| (rcode, total(|c| &c.responses[rcode.index()])));
        self.counters("responses", "Responses sent", "rcode", responses)?;
        let signatures = [
            ("fresh", total(|c| &c.fresh_signatures)),
            ("cached", total(|c| &c.cached_signatures)),
        ];
        self.counters("signatures", "Signatures sent", "source", signatures)?;
        let warmed = total(|c| &c.warmed_signatures);
        self.counter("warmed_signatures", "Signatures made before they were asked for", warmed)?;
        let memory = counters::WARM_CACHE_MEMORY.octets().cast_signed();
        self.gauge("warm_cache_bytes", "The memory that those signatures take now", memory)?;
        let limited = [("slipped", total(|c| &c.slipped)), ("dropped", total(|c| &c.dropped))];
        self.counters("rate_limited", "Requests over the rate limit", "action", limited)?;
        self.counter("shed", "Responses that there was no time to sign", total(|c| &c.shed))?;
        self.counter("truncated", "Responses with TC set", total(|c| &c.truncated))
    }

    /// A code that a zone has never answered with has no line, since there may be many zones.
    fn traffic_by_zone(&mut self, service: &Service) -> fmt::Result {
        let zones = || service.zones.iter().map(|(apex, slot)| (apex, slot.counters()));
        let questions = zones().map(|(apex, counters)| (apex, counters.questions.load(Relaxed)));
        self.counters("zone_questions", "Requests for names in the zone", "zone", questions)?;
        let help = "Responses for names in the zone";
        let mut metric =
            self.0.encode_descriptor("zone_responses", help, None, MetricType::Counter)?;
        for (apex, counters) in zones() {
            for rcode in RCODES {
                let count = counters.responses[rcode.index()].load(Relaxed);
                if count > 0 {
                    let labels = [("zone", apex.to_string()), ("rcode", rcode.to_string())];
                    metric
                        .encode_family(&labels)?
                        .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
                }
            }
        }
        Ok(())
    }

    fn latency(&mut self) -> fmt::Result {
        let bounds =
            LATENCY_BOUNDS.iter().map(|&micros| micros as f64 / 1e6).chain([f64::INFINITY]);
        let buckets: Vec<_> =
            bounds.zip((0..).map(|index| total(|c| &c.latencies[index]))).collect();
        let sum = total(|c| &c.latency_nanos) as f64 / 1e9;
        let count = buckets.iter().map(|&(_, count)| count).sum();
        let help = "Time from reading a request to having its response";
        let mut metric =
            self.0.encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }

    fn zones(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        type Reading = fn(&ZoneReport) -> Option<i64>;
        let gauges: [(&str, &str, Reading); 11] = [
            ("zone_up", "Whether the zone is loaded and not expired", |zone| {
                Some(zone.is_up().into())
            }),
            ("zone_failing", "Whether its status shows an error", |zone| {
                Some(zone.error.is_some().into())
            }),
            (
                "zone_computed_problems",
                "How many problems its ranges, pools and aliases have",
                |zone| {
                    Some(zone.computed.computed_problems.len() as i64).filter(|&count| count > 0)
                },
            ),
            ("zone_serial", "Its serial", |zone| zone.serial.map(i64::from)),
            ("zone_records", "Its records", |zone| zone.records.map(u64::cast_signed)),
            (
                "zone_age_seconds",
                "Time since it was loaded, changed or confirmed by a primary",
                |zone| zone.age.map(u64::cast_signed),
            ),
            ("zone_expiry_timestamp_seconds", "When a secondary expires", |zone| {
                Some(zone.expires?.as_second())
            }),
            ("key_next_event_timestamp_seconds", "When its keys next change", |zone| {
                Some(zone.next_event.as_ref()?.time.as_second())
            }),
            ("key_awaits_parent", "Whether a rollover waits for the parent's DS", |zone| {
                Some(zone.awaits_parent().into())
            }),
            (
                "ds_silent_resolvers",
                "How many resolvers did not answer the last DS check",
                |zone| Some(zone.silent_resolvers.len() as i64).filter(|&count| count > 0),
            ),
            ("ds_mismatch", "1 if a DS matches no key, 2 if none matches", |zone| match zone.ds {
                DsStatus::Unchecked => None,
                DsStatus::Absent | DsStatus::Matches => Some(0),
                DsStatus::Stray => Some(1),
                DsStatus::Mismatch => Some(2),
            }),
        ];
        for (name, help, read) in gauges {
            let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (zone, value) in zones.iter().filter_map(|zone| Some((&*zone.name, read(zone)?))) {
                metric.encode_family(&[("zone", zone)])?.encode_gauge(&value)?;
            }
        }
        Ok(())
    }

    fn key_changes(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        let help = "Whether a change of the keys waits for this reason";
        let mut metric =
            self.0.encode_descriptor("key_change_waiting", help, None, MetricType::Gauge)?;
        for zone in zones {
            for waiting in &zone.waiting {
                let labels = [("zone", &*zone.name), ("reason", waiting.reason.name())];
                metric.encode_family(&labels)?.encode_gauge(&1)?;
            }
        }
        Ok(())
    }

    fn bundles(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        let name = "key_bundle_expiry_timestamp_seconds";
        let help = "When the last signature of its DNSKEY RRset expires";
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        for zone in zones {
            let Some(bundles) = &zone.bundles else { continue };
            let labels = [("zone", &*zone.name), ("ksk_store", &bundles.ksk_store)];
            metric.encode_family(&labels)?.encode_gauge(&bundles.expires.as_second())?;
        }
        Ok(())
    }

    fn name_servers(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        let help = "1 if another server of the zone has other keys, 2 if it does not answer";
        let mut metric =
            self.0.encode_descriptor("name_server_drift", help, None, MetricType::Gauge)?;
        for zone in zones {
            for server in &zone.name_servers {
                let value = match server.state {
                    DriftState::Unchecked => continue,
                    DriftState::InStep => 0,
                    DriftState::Differs => 1,
                    DriftState::Silent => 2,
                };
                let labels = [("zone", zone.name.clone()), ("server", server.address.to_string())];
                metric.encode_family(&labels)?.encode_gauge(&value)?;
            }
        }
        Ok(())
    }

    fn secondaries(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        type Reading = fn(&SecondaryReport) -> Option<i64>;
        let gauges: [(&str, &str, Reading); 3] = [
            ("secondary_serial", "The last serial that a secondary has shown", |secondary| {
                secondary.serial.map(i64::from)
            }),
            ("secondary_lag_seconds", "For how long it has lacked a served serial", |secondary| {
                Some(secondary.lag.cast_signed())
            }),
            ("secondary_unsigned", "Whether it answers without signatures", |secondary| {
                secondary.serial.map(|_| secondary.lacks_signatures.into())
            }),
        ];
        for (name, help, read) in gauges {
            let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for zone in zones {
                for secondary in &zone.secondaries {
                    let Some(value) = read(secondary) else { continue };
                    let labels =
                        [("zone", zone.name.clone()), ("server", secondary.address.to_string())];
                    metric.encode_family(&labels)?.encode_gauge(&value)?;
                }
            }
        }
        Ok(())
    }

    fn pool_members(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        type Reading = fn(&MemberReport) -> bool;
        let gauges: [(&str, &str, Reading); 2] = [
            (
                "pool_member_healthy",
                "Whether a member passes its checks, or has had none",
                |member| member.healthy,
            ),
            ("pool_member_disabled", "Whether the operator has taken it out", |member| {
                member.disabled
            }),
        ];
        for (name, help, read) in gauges {
            let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for zone in zones {
                for pool in &zone.computed.pools {
                    for member in &pool.members {
                        let labels = [
                            ("zone", &*zone.name),
                            ("pool", &pool.name),
                            ("member", &member.address.to_string()),
                            ("family", if member.address.is_ipv4() { "ipv4" } else { "ipv6" }),
                        ];
                        metric.encode_family(&labels)?.encode_gauge(&i64::from(read(member)))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn aliases(&mut self, zones: &[ZoneReport]) -> fmt::Result {
        type Reading = fn(&AliasReport) -> Option<i64>;
        let gauges: [(&str, &str, Reading); 3] = [
            (
                "alias_age_seconds",
                "Time since an alias's addresses were known to be right",
                |alias| alias.age.map(u64::cast_signed),
            ),
            ("alias_failing", "Whether they may be out of date", |alias| {
                Some(alias.error.is_some().into())
            }),
            ("alias_resolved", "Whether neither A nor AAAA gets SERVFAIL", |alias| {
                Some(alias.resolved.into())
            }),
        ];
        for (name, help, read) in gauges {
            let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for zone in zones {
                for alias in &zone.computed.aliases {
                    let Some(value) = read(alias) else { continue };
                    metric
                        .encode_family(&[("zone", &*zone.name), ("alias", &alias.name)])?
                        .encode_gauge(&value)?;
                }
            }
        }
        Ok(())
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl ToString, u64)>,
    ) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        values.into_iter().try_for_each(|(kind, value)| {
            metric
                .encode_family(&[(label, kind.to_string())])?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0
            .encode_descriptor(name, help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    fn gauge(&mut self, name: &str, help: &str, value: i64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
    }
}
