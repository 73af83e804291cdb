//! The `RequestHandler` that a hickory `Server` is given.

use hickory_proto::op::{Header, HeaderCounts, Metadata};
use hickory_server::net::runtime::Time;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::Catalog;

use crate::Zones;
use crate::response::Response;

/// Answers for signed [`Zones`], and passes all other requests to a hickory [`Catalog`].
pub struct Handler<R = Zones> {
    responder: R,
    catalog: Catalog,
}

/// Makes responses in wire form for a [`Handler`]. Most programs need only [`Zones`], which is one.
/// Implement it to wrap them, or to answer from a signer of your own.
pub trait Responder: Send + Sync + Unpin + 'static {
    /// Whether this is to answer `request`, rather than `catalog`.
    fn is_for(&self, request: &Request, catalog: &Catalog) -> bool;

    /// The response, if there is to be one.
    fn respond(&self, request: &Request) -> impl Future<Output = Option<Vec<u8>>> + Send;

    /// Hickory encodes each response anew, which would break a TSIG. So for a response that has
    /// one, this gets hickory's octets without it, and returns them with a new one. With `None`, the
    /// first TSIG is kept, which is right for one that only reports an error.
    fn sign_again(&self, _request: &Request, _encoded: Vec<u8>) -> Option<Vec<u8>> {
        None
    }
}

impl<R: Responder> Handler<R> {
    /// `responder` is usually a clone of your [`Zones`].
    pub fn new(responder: R, catalog: Catalog) -> Self {
        Self { responder, catalog }
    }

    async fn send(
        &self,
        request: &Request,
        handle: &mut impl ResponseHandler,
    ) -> Option<ResponseInfo> {
        let octets = self.responder.respond(request).await?;
        let mut response = Response::read(&octets)?;
        response.truncate_if_too_long(request);
        if response.has_tsig()
            && let Some(signed) = self.responder.sign_again(request, response.encode(request)?)
        {
            response.take_tsig_from(&signed)?;
        }
        response.send(request, handle).await
    }
}

#[async_trait::async_trait]
impl<R: Responder> RequestHandler for Handler<R> {
    async fn handle_request<H: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut handle: H,
    ) -> ResponseInfo {
        if !self.responder.is_for(request, &self.catalog) {
            return self.catalog.handle_request::<H, T>(request, handle).await;
        }
        // Hickory only logs this, and has no way to say that nothing was sent.
        let metadata = Metadata::response_from_request(&request.metadata);
        let nothing = Header { metadata, counts: HeaderCounts::default() };
        self.send(request, &mut handle).await.unwrap_or_else(|| nothing.into())
    }
}

impl<R> std::fmt::Debug for Handler<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handler").finish_non_exhaustive()
    }
}
