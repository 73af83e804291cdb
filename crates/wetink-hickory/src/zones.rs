//! The zones in service, and how a request for one of them is answered.

use std::num::NonZero;
use std::sync::Arc;
use std::{fmt, io, thread};

use arc_swap::ArcSwap;
use hickory_proto::rr::{LowerName, Name, RecordType};
use hickory_server::server::Request;
use hickory_server::zone_handler::Catalog;
use ring::rand::{SystemRandom, generate};
use wetink_core::query::{CookieSecrets, RateLimit, Service};
use wetink_core::zone_table::{ZoneSlot, ZoneStatus};
use wetink_wire::ZoneName;

use crate::signing::SigningThreads;
use crate::zone::wire_name;
use crate::{Responder, SignedZone};

/// The limits on what clients can make [`Zones`] do. Change the fields of the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The threads that sign denials. The default is one for each core.
    pub signing_threads: NonZero<usize>,
    /// The UDP responses to one client network (a /24 or /56), for each thread of the runtime. The
    /// default is 1,000, and 0 turns the limit off. Loopback and valid cookies are exempt.
    pub responses_per_second: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            signing_threads: thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN),
            responses_per_second: RateLimit::default().per_second,
        }
    }
}

/// The signed zones that a [`Handler`](crate::Handler) answers for. Clones share them, and the
/// signing threads end with the last clone.
#[derive(Clone)]
pub struct Zones {
    service: Arc<ArcSwap<Service>>,
    signing: Arc<SigningThreads>,
}

impl Zones {
    /// No zones yet, with the default [`Settings`]. This starts the signing threads.
    pub fn new() -> io::Result<Self> {
        Self::with_settings(&Settings::default())
    }

    /// The same with other settings.
    pub fn with_settings(settings: &Settings) -> io::Result<Self> {
        let secret = generate(&SystemRandom::new())
            .map_err(|_| io::Error::other("the system gives no random numbers"))?;
        let mut service = Service::default();
        service.options.cookie_secrets = CookieSecrets(vec![secret.expose()]);
        service.options.rate_limit.per_second = settings.responses_per_second;
        let service = Arc::new(ArcSwap::from_pointee(service));
        let signing = SigningThreads::start(service.clone(), settings.signing_threads)?;
        Ok(Self { service, signing: Arc::new(signing) })
    }

    /// Serves `zone` from now on, in the place of any zone with its name.
    pub fn insert(&self, zone: SignedZone) {
        self.insert_all([zone]);
    }

    /// The same for many zones at one moment. Each call copies the list of all zones, so this is
    /// faster than one call for each.
    pub fn insert_all(&self, zones: impl IntoIterator<Item = SignedZone>) {
        let into_slot = |zone: SignedZone| {
            let apex = ZoneName::from(zone.signed.zone.apex());
            let slot = Arc::new(ZoneSlot::default());
            slot.publish(ZoneStatus::Serving(zone.signed));
            (apex, slot)
        };
        let slots: Vec<_> = zones.into_iter().map(into_slot).collect();
        self.service.rcu(|service| {
            let mut service = Service::clone(service);
            for (apex, slot) in &slots {
                service.zones.insert(apex.clone(), slot.clone());
            }
            service
        });
    }

    /// Stops serving the zone `origin`, and says whether there was one.
    pub fn remove(&self, origin: &Name) -> bool {
        let Ok(apex) = wire_name(origin) else { return false };
        let mut was_there = false;
        self.service.rcu(|service| {
            let mut service = Service::clone(service);
            was_there = service.zones.remove(&apex.as_name().into());
            service
        });
        was_there
    }

    /// How many labels the deepest zone at or above `name` has.
    fn depth_for(&self, name: &LowerName) -> Option<usize> {
        let name = wire_name(name).ok()?;
        let service = self.service.load();
        let (slot, _) = service.zones.enclosing(name.as_name())?;
        let ZoneStatus::Serving(signed) = &**slot.load() else { return None };
        Some(signed.zone.apex().labels().count())
    }
}

impl Responder for Zones {
    fn handles(&self, request: &Request, catalog: &Catalog) -> bool {
        let Some(query) = request.queries.queries().first() else { return false };
        // This gives None if neither has a zone for the name.
        let deepest_zone_is_ours = |name: &LowerName| {
            let theirs = catalog.find(name).and_then(|handlers| handlers.first());
            let theirs = theirs.map(|handler| handler.origin().iter().count());
            let ours = self.depth_for(name);
            ours.or(theirs).map(|_| ours >= theirs)
        };
        // A DS belongs to the parent (RFC 4035 §3.1.4.1), if either has that.
        let parent = (query.query_type() == RecordType::DS).then(|| query.name().base_name());
        parent.iter().chain([query.name()]).find_map(deepest_zone_is_ours).unwrap_or(false)
    }

    async fn respond(&self, request: &Request) -> Option<Vec<u8>> {
        self.signing.answer(request).await
    }
}

impl fmt::Debug for Zones {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let service = self.service.load();
        f.debug_set().entries(service.zones.iter().map(|(apex, _)| apex.to_string())).finish()
    }
}
