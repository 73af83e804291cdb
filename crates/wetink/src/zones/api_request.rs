//! A change that a client of the API asks for.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::oneshot;
use wetink_core::update::RrsetChange;
use wetink_core::zone::Zone;
use wetink_wire::ZoneName;

use super::batch::LoadRequest;

pub struct ApiRequest {
    pub zone: ZoneName,
    pub author: Author,
    pub change: ApiChange,
    pub reply: ApiReply,
}

pub type ApiReply = oneshot::Sender<Result<(), ApiRefusal>>;

/// Who has asked for a change, for the log.
pub struct Author {
    pub client: IpAddr,
    pub api_key: Arc<str>,
}

pub enum ApiChange {
    /// The reply comes once the zone is stored, and the summary of `load` once it is in service.
    Create {
        records: Arc<Zone>,
        load: LoadRequest,
    },
    ReplaceRrsets(Vec<RrsetChange>),
    Delete,
}

/// Why nothing has changed.
pub enum ApiRefusal {
    UnknownZone,
    ZoneExists,
    /// The change is not valid, or not for this kind of zone.
    Invalid(String),
    /// It may succeed later.
    Unavailable(&'static str),
    /// The server has failed, and has logged why.
    NotStored,
}

impl ApiRequest {
    pub(super) fn refuse(self, refusal: ApiRefusal) {
        // A client that has stopped waiting needs no reply.
        let _ = self.reply.send(Err(refusal));
    }
}
