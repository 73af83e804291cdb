//! Answers the requests that change something.

use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use wetink_core::zone::Zone;
use wetink_wire::{Rtype, ZoneName};

use super::error::ApiError;
use super::input::{self, CreateBody, PLACEHOLDER_NS};
use super::output::RrsetFilter;
use super::routes::{Client, in_background, read_zone};
use super::{content, output};
use crate::clock;
use crate::zones::{ApiChange, ApiRefusal, ApiRequest, Author, LoadRequest, Message, PeerCommand};

const MAX_BODY_LEN: usize = 16 << 20;
const MAX_SMALL_BODY_LEN: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a change may take to be stored, and a new zone to be loaded.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

impl Client<'_> {
    pub(super) async fn create_zone(
        &self,
        filter: Option<RrsetFilter>,
        body: Incoming,
    ) -> Result<Response, ApiError> {
        self.require_write_access()?;
        let body = read_body(body).await?;
        let key = self.key.clone();
        let default_ns = self.default_ns.to_vec();
        let records = in_background(slots_for(&body), move || {
            let body: CreateBody = input::from_json(&body)?;
            let zone = body.zone_name()?;
            if !key.allows_zone(&zone) {
                let message = format!("the key {} is not for the zone {zone}", key.name);
                return Err(ApiError::new(StatusCode::FORBIDDEN, message));
            }
            body.into_zone(&default_ns, clock::unix_time()).map(Arc::new)
        });
        let records = records.await?;
        let zone = ZoneName::from(records.apex());
        let lacks_name_servers = has_placeholder_ns(&records);
        let (load, summary) = LoadRequest::new(Arc::default());
        self.change(&zone, ApiChange::Create { records, load }).await?;
        if lacks_name_servers {
            tracing::warn!(
                %zone,
                "the zone was created without name servers; replace its NS and SOA records, and \
                 set `default-ns` in [api]"
            );
        }

        let summary = timeout(CHANGE_TIMEOUT, summary).await.ok().and_then(Result::ok);
        if summary.is_none_or(|summary| summary.errors.contains_key(&zone)) {
            return Err(ApiError::internal(format!(
                "{zone} has been created, but is not in service; see `wetink status`"
            )));
        }
        // Another client may have deleted it since.
        let snapshot = self.controller.zones.published().snapshot(&zone).ok();
        let created = snapshot.and_then(|snapshot| read_zone(&snapshot, filter).ok());
        let created = created.unwrap_or_else(|| output::json(&json!({ "name": zone.to_string() })));
        Ok((StatusCode::CREATED, created).into_response())
    }

    pub(super) async fn patch_zone(
        &self,
        zone: ZoneName,
        body: Incoming,
    ) -> Result<Response, ApiError> {
        let body = read_body(body).await?;
        let changes = in_background(slots_for(&body), move || input::read_patch(&body)).await?;
        self.change(&zone, ApiChange::ReplaceRrsets(changes)).await?;
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    pub(super) async fn delete_zone(&self, zone: ZoneName) -> Result<Response, ApiError> {
        self.change(&zone, ApiChange::Delete).await?;
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    /// Some clients ask for this after each change, so a zone without secondaries is no error.
    pub(super) async fn notify(&self, zone: ZoneName) -> Result<Response, ApiError> {
        let snapshot = self.controller.zones.published().snapshot(&zone);
        if snapshot.is_ok_and(|snapshot| !snapshot.data.config.policy.notify.is_empty()) {
            let sent = self.controller.execute_peer_command(Some(zone), PeerCommand::Notify).await;
            sent.map_err(ApiError::invalid)?;
        }
        Ok(output::json(&json!({ "result": "Notification queued" })))
    }

    /// Returns once the change is on disk.
    async fn change(&self, zone: &ZoneName, change: ApiChange) -> Result<(), ApiError> {
        let author = Author { client: self.address, api_key: self.key.name.clone() };
        let request = |reply| {
            Message::Api(Box::new(ApiRequest { zone: zone.clone(), author, change, reply }))
        };
        let Ok(Ok(result)) = timeout(CHANGE_TIMEOUT, self.controller.zones.ask(request)).await
        else {
            return Err(ApiError::unavailable(
                "it is not known whether the change has been made; read the zone to find out",
            ));
        };
        result.map_err(|refusal| match refusal {
            ApiRefusal::UnknownZone => ApiError::unknown_zone(zone),
            ApiRefusal::ZoneExists => {
                ApiError::new(StatusCode::CONFLICT, format!("Domain '{zone}' already exists"))
            }
            ApiRefusal::Invalid(reason) => ApiError::invalid(reason),
            ApiRefusal::Unavailable(reason) => ApiError::unavailable(reason),
            ApiRefusal::NotStored => {
                ApiError::internal("the change cannot be made; the server's log says why")
            }
        })
    }
}

/// Large bodies are parsed apart from the usual ones, which so never wait for them.
fn slots_for(body: &Bytes) -> &'static Semaphore {
    static SMALL: Semaphore = Semaphore::const_new(8);
    static LARGE: Semaphore = Semaphore::const_new(1);
    if body.len() <= MAX_SMALL_BODY_LEN { &SMALL } else { &LARGE }
}

async fn read_body(body: Incoming) -> Result<Bytes, ApiError> {
    let too_large = || {
        let message = format!(
            "the body has more than {MAX_BODY_LEN} octets; send the RRsets in several requests"
        );
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > MAX_BODY_LEN as u64 {
        return Err(too_large());
    }
    match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_LEN).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(ApiError::new(StatusCode::BAD_REQUEST, error)),
        Err(_) => Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body takes too long")),
    }
}

fn has_placeholder_ns(zone: &Zone) -> bool {
    let ns = zone.node(zone.apex()).and_then(|apex| apex.rrset(Rtype::NS));
    ns.is_some_and(|ns| content::print(Rtype::NS, ns.first()) == PLACEHOLDER_NS)
}
