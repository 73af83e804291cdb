//! Asks the `alias-resolvers` for the addresses of a name.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use hickory_proto::op::{DnsRequestOptions, DnsResponse, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use hickory_resolver::config::{ConnectionConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::{ConnectionProvider, PoolContext, TlsConfig};
use tokio::time::timeout;
use wetink_core::alias::MAX_CHAIN_LEN;
use wetink_core::computed::{AddressSet, Family, MAX_ADDRESSES};
use wetink_wire::ZoneName;
use wetink_wire::message::{Rcode, received_ttl};
use wetink_wire::zonefile::MAX_TTL;

use crate::config::ZoneConfig;
use crate::mutex::lock;

/// For one resolver and one family, with any CNAMEs.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The seconds for which a NODATA answer without an SOA holds (RFC 2308 §2.2).
const DEFAULT_NEGATIVE_TTL: u32 = 60;
/// Reloads can bring new lists of resolvers, and the old ones must not add up.
const MAX_STUBS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Resolver {
    address: SocketAddr,
    /// The address to ask it from, unless the system is to choose.
    source: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Resolvers(Vec<Resolver>);

impl Resolvers {
    pub fn of(zone: &ZoneConfig) -> Self {
        let resolver =
            |&address: &SocketAddr| Resolver { address, source: zone.source_for(address.ip()) };
        Self(zone.policy.alias_resolvers.iter().map(resolver).collect())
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
    stubs: Mutex<HashMap<Resolvers, Arc<Stub>>>,
}

/// Asks one resolver after another. hickory's own `Resolver` gives up at the first that refuses,
/// takes any response without the records for NODATA, and answers for some names itself. So only
/// its connections are used.
struct Stub {
    resolvers: Resolvers,
    context: PoolContext,
    /// The index of the one that answered last, which is asked first.
    preferred: AtomicUsize,
}

/// NXDOMAIN counts as a failure, so that a target which is deleted by mistake does not empty its
/// aliases. But it is an answer, and no other resolver is asked.
#[derive(Debug, thiserror::Error)]
#[error("the name does not exist")]
struct NoSuchName;

impl AliasResolver {
    pub async fn resolve(&self, request: &ResolveRequest) -> ResolveResult {
        let ask = async |family: Family| {
            let name = Name::from_bytes(request.name.as_name().wire())?;
            self.stub(&request.resolvers)?.ask(&name, family.rtype().0.into()).await
        };
        let (a, aaaa) = tokio::join!(ask(Family::Ipv4), ask(Family::Ipv6));
        [a, aaaa].map(|result| result.map_err(|error| error.to_string()))
    }

    fn stub(&self, resolvers: &Resolvers) -> Result<Arc<Stub>> {
        let mut stubs = lock(&self.stubs);
        if let Some(stub) = stubs.get(resolvers) {
            return Ok(stub.clone());
        }
        let stub = Arc::new(Stub::new(resolvers)?);
        if stubs.len() == MAX_STUBS {
            stubs.clear();
        }
        stubs.insert(resolvers.clone(), stub.clone());
        Ok(stub)
    }
}

impl Stub {
    fn new(resolvers: &Resolvers) -> Result<Self> {
        let mut options = ResolverOpts::default();
        options.timeout = TIMEOUT;
        Ok(Self {
            resolvers: resolvers.clone(),
            context: PoolContext::new(options, TlsConfig::new()?),
            preferred: AtomicUsize::new(0),
        })
    }

    async fn ask(&self, name: &Name, rtype: RecordType) -> Result<(AddressSet, u32)> {
        let resolvers = &self.resolvers.0;
        let first = self.preferred.load(Ordering::Relaxed);
        let mut errors = vec![String::new(); resolvers.len()];
        for index in (first..resolvers.len()).chain(0..first) {
            let resolver = resolvers[index];
            let result = timeout(TIMEOUT, self.look_up(resolver, name, rtype)).await;
            match result.unwrap_or_else(|_| Err(describe(NetError::Timeout))) {
                Err(error) if !error.is::<NoSuchName>() => {
                    errors[index] = format!("{} {error}", resolver.address)
                }
                result => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return result;
                }
            }
        }
        Err(anyhow!(errors.join(", and ")))
    }

    /// Each error but [`NoSuchName`] is worded to follow the resolver's address.
    async fn look_up(
        &self,
        resolver: Resolver,
        name: &Name,
        rtype: RecordType,
    ) -> Result<(AddressSet, u32)> {
        let mut name = name.clone();
        let mut ttl = MAX_TTL;
        let mut answers: Vec<Record> = Vec::new();
        for _ in 0..MAX_CHAIN_LEN {
            // If a chain of CNAMEs ends without data, its last name is asked for by itself.
            if answers.iter().all(|record| record.name != name) {
                let query = Query::query(name.clone(), rtype);
                let response = self.exchange(resolver, query).await.map_err(describe)?;
                match response.response_code {
                    ResponseCode::NoError => {}
                    ResponseCode::NXDomain => bail!(NoSuchName),
                    code => bail!("answers {}", Rcode(code.into())),
                }
                if response.answers.is_empty() {
                    return Ok((AddressSet::default(), nodata_ttl(&response)?.min(ttl)));
                }
                answers = response.into_message().answers;
            }
            let at_name = || answers.iter().filter(|record| record.name == name);
            let records: Vec<&Record> =
                at_name().filter(|record| record.record_type() == rtype).collect();
            ensure!(
                records.len() <= MAX_ADDRESSES,
                "gives more than {MAX_ADDRESSES} {rtype} records"
            );
            if let Some(least) = records.iter().map(|record| received_ttl(record.ttl)).min() {
                let addresses = records.iter().filter_map(|record| record.data.ip_addr());
                return Ok((AddressSet::new(addresses, ttl.min(least)), ttl.min(least)));
            }
            let cname = at_name().find(|record| record.record_type() == RecordType::CNAME);
            let Some(cname @ Record { data: RData::CNAME(target), .. }) = cname else {
                bail!("gives no {rtype} record, and denies none");
            };
            ttl = ttl.min(received_ttl(cname.ttl));
            name = target.0.clone();
        }
        bail!("gives a loop of CNAMEs, or more than {MAX_CHAIN_LEN}")
    }

    /// Asks over UDP, and again over TCP if the response is truncated.
    async fn exchange(&self, resolver: Resolver, query: Query) -> Result<DnsResponse, NetError> {
        let provider = TokioRuntimeProvider::default();
        let send = async |mut config: ConnectionConfig| {
            config.port = resolver.address.port();
            config.bind_addr = resolver.source.map(|source| SocketAddr::new(source, 0));
            let connection =
                provider.new_connection(resolver.address.ip(), &config, &self.context)?.await?;
            connection.lookup(query.clone(), DnsRequestOptions::default()).first_answer().await
        };
        let response = send(ConnectionConfig::udp()).await?;
        if response.truncation { send(ConnectionConfig::tcp()).await } else { Ok(response) }
    }
}

/// The seconds for which a response without answers holds, if it is NODATA (RFC 2308 §2.2).
fn nodata_ttl(response: &DnsResponse) -> Result<u32> {
    if let Some(ttl) = response.negative_ttl() {
        return Ok(ttl);
    }
    let is_referral =
        response.authorities.iter().any(|record| record.record_type() == RecordType::NS);
    let is_ra_or_aa = response.recursion_available || response.authoritative;
    ensure!(
        is_ra_or_aa && !is_referral,
        "gives no answer, and so does not resolve for this server"
    );
    Ok(DEFAULT_NEGATIVE_TTL)
}

fn describe(error: NetError) -> anyhow::Error {
    match error {
        NetError::Timeout => anyhow!("does not answer"),
        error => anyhow!("cannot be asked: {error}"),
    }
}
