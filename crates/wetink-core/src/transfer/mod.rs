//! Zone transfers (RFC 5936, RFC 1995).

mod history;
mod receiver;
mod serials;
mod source;

pub use history::{Histories, TransferClient};
pub use receiver::{LeftOut, Received, TransferReceiver};
pub use serials::{SerialLog, SerialRange};
pub use source::TransferSource;
use wetink_wire::message::{Message, OptionCode, RawRecord, received_ttl};
use wetink_wire::rdata;

use crate::zone::{InvalidZone, Record};

/// Reads a record from a message, and refuses meta types. Its data is decompressed, and otherwise
/// stays as it came.
pub fn read_record(message: &Message<'_>, raw: &RawRecord) -> Result<Record, InvalidZone> {
    let owner = message.owner(raw).map_err(|cause| InvalidZone(cause.to_string()))?;
    let rtype = raw.rtype;
    if rtype.is_meta() {
        return Err(InvalidZone(format!(
            "{owner} has a record of type {rtype}, which is not data"
        )));
    }
    let mut data = Vec::new();
    rdata::decompress(rtype, message.octets, raw.rdata.clone(), &mut data).map_err(|cause| {
        InvalidZone(format!("the {rtype} record of {owner} is not valid: {cause}"))
    })?;
    let ttl = received_ttl(raw.ttl);
    Ok(Record::new(owner.as_name(), rtype, ttl, &data))
}

/// For how many more seconds the sender of a response may serve the zone (RFC 7314 §3).
pub fn read_expire_option(response: &Message<'_>) -> Option<u32> {
    let data = response.edns?.option(OptionCode::EXPIRE)?;
    Some(u32::from_be_bytes(data.try_into().ok()?))
}
