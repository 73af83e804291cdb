//! What a handler gets its responses from.

use hickory_server::server::Request;
use hickory_server::zone_handler::Catalog;

/// Makes responses in wire form for a [`Handler`](crate::Handler). Most programs need only
/// [`Zones`](crate::Zones), which is one. Implement it to wrap them, or to answer from a signer of
/// your own.
pub trait Responder: Send + Sync + Unpin + 'static {
    /// Whether this is to answer `request`, rather than `catalog`.
    fn handles(&self, request: &Request, catalog: &Catalog) -> bool;

    /// The response, if there is to be one.
    fn respond(&self, request: &Request) -> impl Future<Output = Option<Vec<u8>>> + Send;

    /// Hickory encodes each response anew, which would break a TSIG. So for a response that has
    /// one, this gets hickory's octets without it, and returns them with a new one. With `None`, the
    /// first TSIG is kept, which is right for one that only reports an error.
    fn renew_tsig(&self, _request: &Request, _encoded: Vec<u8>) -> Option<Vec<u8>> {
        None
    }
}
