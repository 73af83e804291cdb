//! The `RequestHandler` that a hickory `Server` is given.

use hickory_proto::op::{Header, HeaderCounts, Metadata};
use hickory_server::net::runtime::Time;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::Catalog;

use crate::response::Response;
use crate::{Responder, Zones};

/// Answers for signed [`Zones`], and passes all other requests to a hickory [`Catalog`].
pub struct Handler<R = Zones> {
    responder: R,
    catalog: Catalog,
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
            && let Some(signed) = self.responder.renew_tsig(request, response.encode(request)?)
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
        if !self.responder.handles(request, &self.catalog) {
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
