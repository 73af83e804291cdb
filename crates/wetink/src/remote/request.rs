//! The message that a [`Query`] is sent as.

use anyhow::Result;
use hickory_proto::op::{self, OpCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{NULL, SOA};
use hickory_proto::rr::{self, RData, RecordType};
use wetink_wire::Rtype;
use wetink_wire::message::{OptionCode, Rcode};

use super::{Query, QueryKind};

/// The EDNS size that needs no fragments on any usual path.
const UDP_PAYLOAD: u16 = 1232;

/// The QTYPE and the EDNS that a query is sent with. If the peer answers one form with an error,
/// another may work.
#[derive(Clone, Copy)]
pub struct Form {
    pub rtype: Rtype,
    /// Whether it has the EXPIRE option (RFC 7314), and so EDNS.
    asks_expire: bool,
}

impl Form {
    pub fn first(kind: &QueryKind) -> Self {
        let (rtype, asks_expire) = match kind {
            QueryKind::Soa { .. } => (Rtype::SOA, true),
            QueryKind::Notify(_) => (Rtype::SOA, false),
            QueryKind::Apex(rtype) => (*rtype, false),
            QueryKind::Transfer { base: None, .. } => (Rtype::AXFR, true),
            QueryKind::Transfer { base: Some(_), .. } => (Rtype::IXFR, true),
        };
        Self { rtype, asks_expire }
    }

    /// The form to try after an error. There are at most four in all.
    pub fn after(self, rcode: Rcode, kind: &QueryKind) -> Option<Self> {
        // A server without EDNS should answer FORMERR (RFC 6891 §7), but the others are seen too.
        let may_dislike_edns =
            matches!(rcode, Rcode::FORMERR | Rcode::NOTIMP | Rcode::SERVFAIL | Rcode::BADVERS);
        if self.asks_expire && may_dislike_edns {
            return Some(Self { asks_expire: false, ..self });
        }
        // A primary may allow transfers but no questions. A transfer begins with the SOA too.
        let QueryKind::Soa { ours } = kind else { return None };
        let rtype = match (self.rtype, rcode) {
            (Rtype::SOA, Rcode::REFUSED) if ours.is_some() => Rtype::IXFR,
            (Rtype::SOA, Rcode::REFUSED) | (Rtype::IXFR, _) => Rtype::AXFR,
            _ => return None,
        };
        Some(Self { rtype, ..self })
    }
}

pub fn make(query: &Query, form: Form) -> Result<Vec<u8>> {
    let apex = rr::Name::from_labels(query.zone.as_name().labels())?;
    let mut message = op::Message::query();
    message.add_query(op::Query::query(apex.clone(), form.rtype.0.into()));
    let mut edns = op::Edns::new();
    edns.set_max_payload(UDP_PAYLOAD);
    let mut our_serial = None;
    match &query.kind {
        QueryKind::Soa { ours } => our_serial = *ours,
        QueryKind::Transfer { base, .. } => {
            our_serial = base.as_ref().map(|zone| zone.soa().serial)
        }
        QueryKind::Notify(soa) => {
            message.metadata.op_code = OpCode::Notify;
            message.metadata.authoritative = true;
            // With the SOA, a secondary that is up to date can skip its check (RFC 1996 §3.7).
            let rdata = NULL::with(soa.rdata().to_vec());
            let data = RData::Unknown { code: RecordType::SOA, rdata };
            message.add_answer(rr::Record::from_rdata(apex.clone(), soa.ttl(), data));
        }
        QueryKind::Apex(rtype) => {
            message.metadata.recursion_desired = *rtype == Rtype::DS;
            message.set_edns(edns.set_dnssec_ok(true).clone());
        }
    }
    if let Some(serial) = our_serial.filter(|_| form.rtype == Rtype::IXFR) {
        // Only the serial of this SOA matters (RFC 1995 §3).
        let soa = SOA::new(rr::Name::root(), rr::Name::root(), serial, 0, 0, 0, 0);
        message.add_authority(rr::Record::from_rdata(apex, 0, RData::SOA(soa)));
    }
    if form.asks_expire {
        edns.options_mut().insert(EdnsOption::Unknown(OptionCode::EXPIRE.0, Vec::new()));
        message.set_edns(edns);
    }
    Ok(message.to_vec()?)
}
