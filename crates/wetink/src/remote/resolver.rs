//! Asks the `alias-resolvers` for the addresses of a name.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{ConnectionConfig, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError, NoRecords};
use tokio::time::timeout;
use wetink_core::computed::{AddressSet, Family};
use wetink_wire::ZoneName;
use wetink_wire::message::Rcode;
use wetink_wire::zonefile::MAX_TTL;

use crate::config::ZoneConfig;
use crate::mutex::lock;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// For one question, with its second attempt and any CNAMEs.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The seconds for which a NODATA answer without an SOA holds.
const DEFAULT_NEGATIVE_TTL: u32 = 60;
/// The most addresses of one family. With more, no signed answer might have room for them.
const MAX_ADDRESSES: usize = 2000;

/// Each resolver, and the address to ask it from unless the system is to choose.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Resolvers(Vec<(SocketAddr, Option<IpAddr>)>);

impl Resolvers {
    pub fn of(zone: &ZoneConfig) -> Self {
        let addresses = zone.policy.alias_resolvers.iter();
        Self(addresses.map(|&address| (address, zone.source_for(address.ip()))).collect())
    }
}

/// A name, and who is asked about it. Zones that agree in both share the answers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ResolveRequest {
    pub name: ZoneName,
    pub resolvers: Resolvers,
}

/// By family: the addresses and the seconds for which the answer holds, or why there is no answer.
pub type ResolveResult = [Result<(AddressSet, u32), String>; 2];

#[derive(Default)]
pub struct AliasResolver {
    /// They are kept because each learns which of its servers answer.
    stubs: Mutex<HashMap<Resolvers, Arc<TokioResolver>>>,
}

impl AliasResolver {
    pub async fn resolve(&self, request: &ResolveRequest) -> ResolveResult {
        let ask = async |family: Family| {
            let result = timeout(TIMEOUT, self.ask(request, family)).await;
            result.unwrap_or_else(|_| Err(no_answer())).map_err(|error| error.to_string())
        };
        let (a, aaaa) = tokio::join!(ask(Family::Ipv4), ask(Family::Ipv6));
        [a, aaaa]
    }

    async fn ask(&self, request: &ResolveRequest, family: Family) -> Result<(AddressSet, u32)> {
        let name = Name::from_bytes(request.name.as_name().wire())?;
        let rtype = RecordType::from(family.rtype().0);
        let lookup = match self.stub(&request.resolvers)?.lookup(name, rtype).await {
            Ok(lookup) => lookup,
            Err(NetError::Dns(DnsError::NoRecordsFound(denial))) => return read_denial(&denial),
            Err(NetError::Dns(DnsError::ResponseCode(code))) => {
                bail!("the resolvers answer {}", Rcode(code.into()))
            }
            Err(NetError::Timeout) => return Err(no_answer()),
            Err(error) => bail!("the resolvers cannot be asked: {error}"),
        };
        // The records include any CNAMEs on the way, whose TTLs count too (RFC 2181 §8).
        let ttls =
            lookup.answers().iter().map(|record| if record.ttl > MAX_TTL { 0 } else { record.ttl });
        let ttl = ttls.min().unwrap_or(0);
        let of_type = lookup.answers().iter().filter(|record| record.record_type() == rtype);
        let set = AddressSet::new(of_type.filter_map(|record| record.data.ip_addr()), ttl);
        match set.addresses.len() {
            0 => bail!("the resolvers' answer has no {rtype} record, and denies none"),
            1..=MAX_ADDRESSES => Ok((set, ttl)),
            _ => bail!("it has more than {MAX_ADDRESSES} {rtype} records"),
        }
    }

    fn stub(&self, resolvers: &Resolvers) -> Result<Arc<TokioResolver>> {
        /// Reloads can bring new lists of resolvers, and the old ones must not add up.
        const MAX_STUBS: usize = 256;
        let mut stubs = lock(&self.stubs);
        if let Some(stub) = stubs.get(resolvers) {
            return Ok(stub.clone());
        }
        let stub = Arc::new(new_stub(resolvers)?);
        if stubs.len() == MAX_STUBS {
            stubs.clear();
        }
        stubs.insert(resolvers.clone(), stub.clone());
        Ok(stub)
    }
}

fn no_answer() -> anyhow::Error {
    anyhow!("the resolvers do not answer")
}

/// NODATA empties the family. NXDOMAIN is more likely a mistake at the target's end than a wish.
fn read_denial(denial: &NoRecords) -> Result<(AddressSet, u32)> {
    if denial.response_code == ResponseCode::NXDomain {
        bail!("the name does not exist");
    }
    // This is how a referral differs from NODATA (RFC 2308 §2.2).
    if denial.soa.is_none() && denial.ns.is_some() {
        bail!("the answer is a referral, so that server does not resolve for us");
    }
    Ok((AddressSet::default(), denial.negative_ttl.unwrap_or(DEFAULT_NEGATIVE_TTL)))
}

fn new_stub(resolvers: &Resolvers) -> Result<TokioResolver> {
    let server = |&(address, source): &(SocketAddr, Option<IpAddr>)| {
        let mut connections = vec![ConnectionConfig::udp(), ConnectionConfig::tcp()];
        for connection in &mut connections {
            connection.port = address.port();
            connection.bind_addr = source.map(|source| SocketAddr::new(source, 0));
        }
        let trusts_nxdomain = true;
        NameServerConfig::new(address.ip(), trusts_nxdomain, connections)
    };
    let config = ResolverConfig::from_name_servers(resolvers.0.iter().map(server).collect());
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    options.timeout = ATTEMPT_TIMEOUT;
    options.attempts = 1;
    options.edns0 = true;
    options.use_hosts_file = ResolveHosts::Never;
    // A name is asked for only when its last answer has expired.
    options.cache_size = 0;
    // The caller limits the questions that are under way.
    options.max_active_requests = usize::from(u16::MAX);
    Ok(builder.build()?)
}
