//! The status page, `/metrics`, `/healthz` and `/readyz`: one request a connection.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{Controller, metrics, page};
use crate::config::TcpLimits;
use crate::transport::Connections;

/// Apart from those of DNS, so that a flood of connections there leaves the server observable.
const LIMITS: TcpLimits =
    TcpLimits { idle_timeout: Duration::from_secs(30), max_connections: 32, max_per_client: 32 };
const MAX_REQUEST_LEN: usize = 8192;

pub async fn listen(listener: TcpListener, controller: Arc<Controller>) {
    let routes = Router::new()
        .route("/", get(status_page))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .method_not_allowed_fallback(async || (StatusCode::METHOD_NOT_ALLOWED, "use GET\n"))
        .fallback(async || (StatusCode::NOT_FOUND, "try /, /metrics, /healthz or /readyz\n"))
        .with_state(controller);
    let mut http = http1::Builder::new();
    // Scripts spell header names as most servers do, and `nc` closes its half after the request.
    http.keep_alive(false).title_case_headers(true).half_close(true).max_buf_size(MAX_REQUEST_LEN);
    let connections = Arc::new(Connections::new());
    loop {
        let (stream, connection) = connections.accept(&listener, |_| LIMITS).await;
        let exchange =
            http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            connection.unless_evicted(timeout(LIMITS.idle_timeout, exchange)).await
        });
    }
}

async fn status_page(State(controller): State<Arc<Controller>>, uri: Uri) -> Response {
    // One page is made at a time, so that those who wait share the ranking of all zones.
    static RANKING: Mutex<Option<page::Ranking>> = Mutex::const_new(None);
    let mut ranking = RANKING.lock().await;
    let page = spawn_blocking(move || {
        page::render(&controller, uri.query().unwrap_or_default(), &mut ranking)
    });
    match page.await {
        Ok(page) => (page::HEADERS, page).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn health(State(controller): State<Arc<Controller>>) -> Response {
    verdict(controller.health().await)
}

async fn readiness(State(controller): State<Arc<Controller>>) -> Response {
    verdict(controller.readiness())
}

async fn scrape(State(controller): State<Arc<Controller>>) -> Response {
    // One page is made at a time, since each takes memory for every zone.
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await;
    let page = spawn_blocking(move || {
        let _turn = turn;
        metrics::render(controller.status(), controller.zones.published().service().clone())
    });
    match page.await {
        Ok(Ok(page)) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], page).into_response(),
        _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn verdict(result: anyhow::Result<()>) -> Response {
    match result {
        Ok(()) => "ok\n".into_response(),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response(),
    }
}
