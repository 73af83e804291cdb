//! What a zone's state machine is told, and what it asks for.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use wetink_wire::Rtype;

use super::{Cause, SecondarySoa, State};
use crate::UnixTime;
use crate::keys::RemoteRrset;
use crate::zone::Soa;

/// Something that has happened to a zone.
#[derive(Debug)]
pub enum Event {
    /// A load has put settings, records and keys into effect.
    Loaded {
        /// The settings.
        settings: Settings,
        /// The zone's SOA. A secondary has none before its first transfer.
        soa: Option<Soa>,
        /// If a secondary's copy was read from disk: when a primary last confirmed it.
        stored_refresh_time: Option<UnixTime>,
        /// The keys.
        keys: KeyStatus,
    },
    /// A load has failed, and has changed nothing.
    LoadFailed {
        /// Why.
        error: String,
        /// Whether the cause may go away by itself, as a full disk may.
        is_transient: bool,
    },
    /// A dynamic update has been stored, and the zone now has this SOA.
    Updated(Soa),
    /// The addresses of a pool or an alias have changed.
    Recomputed,
    /// A write to the journal has succeeded or failed, and the zone is as it was.
    Stored(Result<(), String>),
    /// The keys have been looked at or changed.
    KeysChecked(KeyStatus),
    /// The zone has, or no longer has, a served serial. This comes before the event that has caused
    /// it.
    SigningChanged(Option<SigningStatus>),
    /// An [`Action::Sign`] has ended.
    Signed(Result<(), String>),
    /// A secondary has this serial from another signer, and ours is not above it.
    ForeignSerialSeen(u32),
    /// A transfer to a secondary has begun.
    TransferStarted {
        /// The address of that secondary, if it is a name server that the settings do not list.
        name_server: Option<SocketAddr>,
    },
    /// A followed key folder has changed.
    KeyFilesChanged,
    /// The zone's parent is served here too, and its DS for the zone has changed.
    ParentChanged,
    /// A NOTIFY has passed the ACL (RFC 1996).
    NotifyReceived,
    /// The operator wants a secondary to check its primaries.
    RefreshRequested,
    /// The operator wants a secondary to take the whole zone, whatever its serial.
    FullTransferRequested,
    /// The operator wants NOTIFY to be sent.
    NotifyRequested,
    /// An [`Action::Send`] has ended.
    Response(RequestId, Response),
    /// The wall clock has jumped.
    ClockStepped,
    /// The zone's next deadline has come.
    Timer,
}

impl Event {
    /// Whether it brings new records, keys or settings, which must be published.
    pub(super) fn changes_answers(&self) -> bool {
        match self {
            Self::Loaded { .. } | Self::Updated(_) | Self::Recomputed => true,
            Self::SigningChanged(_) | Self::Signed(Ok(())) => true,
            Self::Response(_, Response::Transferred(Ok(Some(_)))) => true,
            Self::KeysChecked(keys) => keys.changed,
            _ => false,
        }
    }
}

/// The settings that a zone's timers and requests depend on.
#[derive(Debug, Default)]
pub struct Settings {
    /// Empty for a primary zone.
    pub primaries: Vec<SocketAddr>,
    /// How many servers are sent NOTIFY.
    pub notify_targets: usize,
    /// Whether either of those lists differs from that of the last load, or there was none.
    pub peers_changed: bool,
    /// The servers whose serials are checked.
    pub secondaries: Vec<SocketAddr>,
    /// A catalog has no keys, is not served, and does not expire.
    pub is_catalog: bool,
}

/// The state of a zone that has signed transfers, or has had them and keeps their serial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SigningStatus {
    /// The serial that queries and transfers show, in the place of the zone's own.
    pub served_serial: u32,
    /// Whether there is no signed version to transfer yet.
    pub awaits_first_signing: bool,
    /// Whether a TTL has been lowered that the secondaries are not yet known to have.
    pub awaits_lower_ttl: bool,
    /// With signed transfers: the times at which there is nothing to sign.
    pub fresh_period: Option<Range<UnixTime>>,
}

/// What a zone's keys need next.
#[derive(Debug, Default)]
pub struct KeyStatus {
    /// Whether the zone has keys, and so can be served once it has records.
    pub can_sign: bool,
    /// Whether the keys that are published or that sign have changed.
    pub changed: bool,
    /// Why the keys cannot be read, made or brought up to date.
    pub error: Option<String>,
    /// An error that holds no wait up and needs no retry from these timers: what is known of the DS
    /// cannot be stored, or the key RRsets cannot be signed ahead of time.
    pub lasting_error: Option<String>,
    /// When a rollover's phase ends, a key's lifetime does, or a time in a key file comes.
    pub next_event: Option<UnixTime>,
    /// Whether a rollover's phase must be seen in service before its wait can begin.
    pub wait_not_started: bool,
    /// Whether a wait begins only once the secondaries have the keys.
    pub awaits_secondaries: bool,
    /// For a followed folder: how often to look at it, in case no change event arrives.
    pub poll_interval: Option<Duration>,
    /// How the parent's DS is checked, if it can be.
    pub ds_poll: Option<PollPlan>,
    /// How each of the zone's other servers is checked.
    pub name_server_polls: Vec<PollPlan>,
}

/// Questions that are asked again and again. The first round starts at once.
#[derive(Debug, Default)]
pub struct PollPlan {
    /// What one round asks.
    pub questions: Vec<ApexQuestion>,
    /// The longest time from the start of one round to that of the next.
    pub interval: Option<Duration>,
    /// When a round is needed, whatever the interval.
    pub due: Option<UnixTime>,
}

/// A question for an RRset at the zone's apex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ApexQuestion {
    /// A resolver for the DS, and otherwise one of the zone's servers.
    pub server: SocketAddr,
    /// DS, DNSKEY or SOA.
    pub rtype: Rtype,
}

/// Something that the caller is to do for a zone.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Let queries see the zone's present state, records and keys.
    Publish {
        /// The state that was published before.
        previous: State,
    },
    /// Log the zone's error for this cause, which is new.
    LogError(Cause),
    /// Send a request, and report its end with [`Event::Response`].
    Send(RequestId, Request),
    /// Try the load again, and report [`Event::Loaded`] or [`Event::LoadFailed`].
    Load,
    /// Store the time of the latest refresh with the copy, and report [`Event::Stored`].
    StoreRefreshTime,
    /// Bring the signatures for transfers up to date, and report [`Event::Signed`].
    Sign,
    /// Raise the served serial.
    RaiseSerial {
        /// A secondary's serial.
        above: u32,
    },
    /// Log that this secondary serves the signed zone without signatures.
    WarnOfUnsignedAnswers(SocketAddr),
    /// Do what is due for the keys, and report [`Event::KeysChecked`].
    CheckKeys,
    /// Compare the parent's DS with the keys, and report [`Event::KeysChecked`].
    CompareDs {
        /// What each resolver has, if it has answered.
        answers: Vec<Option<RemoteRrset>>,
        /// The monotonic time at which they were asked.
        started: Duration,
    },
    /// Compare another server's keys with this one's, and report [`Event::KeysChecked`].
    CompareNameServer {
        /// Which one.
        server: SocketAddr,
        /// Its answer to each question of its [`PollPlan`], if it has given one.
        answers: Vec<Option<RemoteRrset>>,
    },
}

/// Matches a response to its request, so that stale ones are ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestId(u32);

/// A request to another server. Primaries and targets are named by their position in the settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Ask a primary for its SOA.
    Soa {
        /// Which one.
        primary: usize,
        /// Whether a NOTIFY has announced a change, so that this should not wait behind others.
        after_notify: bool,
    },
    /// Take the zone from a primary, and store it.
    Transfer {
        /// Which one.
        primary: usize,
        /// How.
        kind: TransferKind,
    },
    /// Send NOTIFY to this target.
    Notify(usize),
    /// Ask a secondary for its SOA.
    SecondarySoa(SocketAddr),
    /// Ask about the zone's keys or its DS.
    Apex(ApexQuestion),
}

/// How a zone is taken from a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferKind {
    /// By IXFR.
    Incremental,
    /// By AXFR.
    Full,
    /// By AXFR, and even if its serial is not newer.
    Forced,
}

/// What a primary says of its version.
#[derive(Clone, Copy, Debug)]
pub struct PrimarySerial {
    /// Its serial.
    pub serial: u32,
    /// Its EXPIRE option (RFC 7314), if it has sent one.
    pub expire_option: Option<u32>,
}

/// A version that has been transferred and stored.
#[derive(Clone, Copy, Debug)]
pub struct TransferredVersion {
    /// Its SOA.
    pub soa: Soa,
    /// The time from which its expire time counts.
    pub refreshed: UnixTime,
}

/// How a [`Request`] has ended.
#[derive(Debug)]
pub enum Response {
    /// The primary's serial.
    Serial(Result<PrimarySerial, String>),
    /// The new version, or none if the primary had nothing newer.
    Transferred(Result<Option<TransferredVersion>, String>),
    /// A NOTIFY has ended.
    Notified {
        /// Whether the target sent any response.
        answered: bool,
    },
    /// What the secondary has, or why asking it failed.
    SecondarySoa(Result<SecondarySoa, String>),
    /// What the server has, unless asking it failed.
    Apex(Option<RemoteRrset>),
}

/// Collects the actions that one event leads to.
pub(super) struct Outbox {
    actions: Vec<Action>,
    next_request: RequestId,
}

impl Outbox {
    pub(super) fn new(next_request: RequestId) -> Self {
        Self { actions: Vec::new(), next_request }
    }

    pub(super) fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub(super) fn send(&mut self, request: Request) -> RequestId {
        let id = self.next_request;
        self.next_request = RequestId(id.0.wrapping_add(1));
        self.push(Action::Send(id, request));
        id
    }

    /// The actions, and the ID for the zone's next request.
    pub(super) fn finish(self) -> (Vec<Action>, RequestId) {
        (self.actions, self.next_request)
    }
}
