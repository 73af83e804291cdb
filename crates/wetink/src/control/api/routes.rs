//! Finds what a request asks for, checks that its key allows that, and answers those that read.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use hyper::body::Incoming;
use hyper::header::ACCEPT;
use hyper::{HeaderMap, Method, Request, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use wetink_core::zone::Zone;
use wetink_wire::{NameBuf, ZoneName};

use super::content;
use super::error::ApiError;
use super::output::{self, RrsetFilter};
use crate::config::ApiKey;
use crate::control::Controller;
use crate::zones::Snapshot;

/// How long a request waits for a server that is starting.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// A client whose key is valid.
pub struct Client<'a> {
    pub controller: &'a Controller,
    pub default_ns: &'a [NameBuf],
    pub key: &'a Arc<ApiKey>,
    pub address: IpAddr,
}

impl Client<'_> {
    pub async fn route(&self, request: Request<Incoming>) -> Result<Response, ApiError> {
        let (head, body) = request.into_parts();
        let segments = head.uri.path().split('/').filter(|segment| !segment.is_empty());
        let segments: Vec<Cow<'_, str>> =
            segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
        let segments: Vec<&str> = segments.iter().map(Cow::as_ref).collect();
        let method = if head.method == Method::HEAD { &Method::GET } else { &head.method };
        let not_offered = |allowed_methods| {
            Err(ApiError::not_offered(format!("{method} {}", head.uri.path()), allowed_methods))
        };

        let ["api", "v1", "servers", "localhost", "zones", path @ ..] = &segments[..] else {
            return match description(&segments) {
                Some(description) if method == Method::GET => Ok(output::json(&description)),
                description => not_offered(description.map(|_| "GET, HEAD")),
            };
        };
        timeout(START_TIMEOUT, self.controller.started())
            .await
            .map_err(|_| ApiError::unavailable("the zones are still loading"))?;
        match (method, path) {
            (&Method::GET, []) => self.list_zones(&head.uri).await,
            (&Method::POST, []) => self.create_zone(rrset_filter(&head.uri)?, body).await,
            (_, []) => not_offered(Some("GET, HEAD, POST")),
            (&Method::GET, [id]) => read_zone(&*self.snapshot(id)?, rrset_filter(&head.uri)?),
            (&Method::PATCH, [id]) => self.patch_zone(self.zone_to_change(id)?, body).await,
            (&Method::DELETE, [id]) => self.delete_zone(self.zone_to_change(id)?).await,
            (_, [_]) => not_offered(Some("GET, HEAD, PATCH, DELETE")),
            (&Method::PUT, [id, "notify"]) => self.notify(self.zone_to_change(id)?).await,
            (_, [_, "notify"]) => not_offered(Some("PUT")),
            (&Method::GET, [id, "export"]) => export(&*self.snapshot(id)?, &head.headers),
            (&Method::GET, [id, "cryptokeys"]) => {
                Ok(output::json(&cryptokeys(&*self.snapshot(id)?)?.into()))
            }
            (&Method::GET, [id, "cryptokeys", key]) => cryptokey(&*self.snapshot(id)?, key),
            (_, [_, "export" | "cryptokeys"] | [_, "cryptokeys", _]) => {
                not_offered(Some("GET, HEAD"))
            }
            _ => not_offered(None),
        }
    }

    /// A zone that the key is not for looks as if it did not exist. ACME clients rely on that when
    /// they try each name above their own.
    fn snapshot(&self, id: &str) -> Result<Arc<Snapshot>, ApiError> {
        let zone = content::zone_of_id(id).filter(|zone| self.key.allows_zone(zone));
        let snapshot = zone.and_then(|zone| self.controller.zones.published().snapshot(&zone).ok());
        snapshot.ok_or_else(|| ApiError::unknown_zone(id))
    }

    fn zone_to_change(&self, id: &str) -> Result<ZoneName, ApiError> {
        self.require_write_access()?;
        Ok(self.snapshot(id)?.data.config.name.clone())
    }

    pub(super) fn require_write_access(&self) -> Result<(), ApiError> {
        if self.key.is_read_only {
            let message = format!("the key {} may only read", self.key.name);
            return Err(ApiError::new(StatusCode::FORBIDDEN, message));
        }
        Ok(())
    }

    async fn list_zones(&self, uri: &Uri) -> Result<Response, ApiError> {
        if let Some(name) = parameter(uri, "zone") {
            return Ok(output::zone_list(self.snapshot(&name).into_iter().collect()));
        }
        let zones = self.controller.zones.clone();
        let key = self.key.clone();
        static SORTING: Semaphore = Semaphore::const_new(1);
        let snapshots = in_background(&SORTING, move || {
            let mut snapshots = zones.published().snapshots();
            // A client that goes through all zones would take a catalog for a broken one.
            snapshots.retain(|snapshot| {
                let config = &snapshot.data.config;
                key.allows_zone(&config.name) && !config.is_catalog()
            });
            snapshots.sort_unstable_by(|a, b| a.data.config.name.cmp(&b.data.config.name));
            Ok(snapshots)
        });
        Ok(output::zone_list(snapshots.await?))
    }
}

fn description(path: &[&str]) -> Option<Value> {
    match path {
        ["api"] => Some(json!([{ "url": "/api/v1", "version": 1 }])),
        ["api", "v1"] => {
            Some(json!([{ "api_features": [], "server_url": "/api/v1/servers{/server}" }]))
        }
        ["api", "v1", "servers"] => Some(json!([output::server()])),
        ["api", "v1", "servers", "localhost"] => Some(output::server()),
        _ => None,
    }
}

/// Without a `filter`, the RRsets are left out.
pub(super) fn read_zone(
    snapshot: &Snapshot,
    filter: Option<RrsetFilter>,
) -> Result<Response, ApiError> {
    Ok(match filter {
        Some(filter) => output::zone_with_rrsets(snapshot, records(snapshot)?, filter),
        None => output::json(&output::zone_details(snapshot)),
    })
}

/// There is none if the client wants no RRsets.
fn rrset_filter(uri: &Uri) -> Result<Option<RrsetFilter>, ApiError> {
    if parameter(uri, "rrsets").is_some_and(|wanted| wanted.eq_ignore_ascii_case("false")) {
        return Ok(None);
    }
    let mut filter = RrsetFilter::default();
    if let Some(name) = parameter(uri, "rrset_name") {
        let bad_name = |cause| ApiError::invalid(format!("`rrset_name` is not valid: {cause}"));
        filter.name = Some(name.parse().map_err(bad_name)?);
    }
    if let Some(rtype) = parameter(uri, "rrset_type").filter(|rtype| rtype != "ANY") {
        let bad_type = |_| ApiError::invalid("`rrset_type` is no known type of record");
        filter.rtype = Some(rtype.parse().map_err(bad_type)?);
    }
    Ok(Some(filter))
}

fn export(snapshot: &Snapshot, headers: &HeaderMap) -> Result<Response, ApiError> {
    let accepted = headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    let as_json = accepted.is_some_and(|types| types.contains("application/json"));
    Ok(output::export(snapshot, records(snapshot)?, as_json))
}

/// A zone that is not loaded must not look empty, or a client would set out to fill it.
fn records(snapshot: &Snapshot) -> Result<Arc<Zone>, ApiError> {
    snapshot.data.served_zone().cloned().ok_or_else(|| not_loaded(snapshot))
}

/// Nor must it look unsigned, or a client might have its DS removed.
fn cryptokeys(snapshot: &Snapshot) -> Result<Vec<Value>, ApiError> {
    let config = &snapshot.data.config;
    match &snapshot.data.keys {
        Some(keys) => Ok(output::cryptokeys(config.apex(), keys)),
        None if config.is_catalog() => Ok(Vec::new()),
        None => Err(not_loaded(snapshot)),
    }
}

fn not_loaded(snapshot: &Snapshot) -> ApiError {
    ApiError::unavailable(format!(
        "{} is not loaded; see `wetink status`",
        snapshot.data.config.name
    ))
}

fn cryptokey(snapshot: &Snapshot, id: &str) -> Result<Response, ApiError> {
    let is_wanted = |key: &Value| key["id"].as_u64() == id.parse().ok();
    match cryptokeys(snapshot)?.into_iter().find(is_wanted) {
        Some(key) => Ok(output::json(&key)),
        None => Err(ApiError::new(StatusCode::NOT_FOUND, "the zone has no such key")),
    }
}

fn parameter<'u>(uri: &'u Uri, wanted: &str) -> Option<Cow<'u, str>> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(name, _)| name == wanted).map(|(_, value)| value)
}

/// Does work whose time grows with a body or with the number of zones, away from the threads that
/// serve connections. The `slots` bound how many run at once, and so their memory.
pub(super) async fn in_background<T: Send + 'static>(
    slots: &'static Semaphore,
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    let slot = slots.acquire().await;
    let result = spawn_blocking(move || {
        let _slot = slot;
        work()
    });
    result.await.unwrap_or_else(|_| Err(ApiError::internal("an internal error; see the log")))
}
