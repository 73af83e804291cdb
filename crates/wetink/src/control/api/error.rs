//! A response that says why a request has failed, with the status that PowerDNS would give.

use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::header::{ALLOW, HeaderValue, WWW_AUTHENTICATE};
use serde_json::json;

use super::output;

pub struct ApiError {
    status: StatusCode,
    message: String,
    allowed_methods: Option<&'static str>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), allowed_methods: None }
    }

    /// Without `allowed_methods`, there is no such route at all.
    pub fn not_offered(request: impl ToString, allowed_methods: Option<&'static str>) -> Self {
        let status =
            allowed_methods.map_or(StatusCode::NOT_FOUND, |_| StatusCode::METHOD_NOT_ALLOWED);
        Self {
            status,
            message: format!("wetink does not offer {}", request.to_string()),
            allowed_methods,
        }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }

    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn internal(message: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }

    /// Clients know PowerDNS's wording of this one.
    pub fn unknown_zone(id: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("Could not find domain '{id}'"))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = output::json(&json!({ "error": self.message }));
        *response.status_mut() = self.status;
        // RFC 9110 §15.5.2 and §15.5.6 call for these.
        let headers = response.headers_mut();
        if self.status == StatusCode::UNAUTHORIZED {
            headers
                .insert(WWW_AUTHENTICATE, HeaderValue::from_static("X-API-Key realm=\"wetink\""));
        }
        if let Some(methods) = self.allowed_methods {
            headers.insert(ALLOW, HeaderValue::from_static(methods));
        }
        response
    }
}
