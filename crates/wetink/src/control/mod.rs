//! How operators and monitoring reach a running server: the control socket, HTTP and the API.

pub mod api;
mod client;
mod computed_status;
mod controller;
pub mod http;
mod metrics;
mod page;
mod protocol;
pub mod socket;
mod status;

pub use client::ControlClient;
pub use controller::{Controller, ReloadRequest, Stage};
pub use protocol::{Command, ReloadReport, Reply};
pub use status::ZoneReport;
