//! `/metrics`, `/healthz` and `/readyz`: one request a connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::metrics;
use crate::config::TcpLimits;
use crate::server::Shared;
use crate::transport::Connections;

/// Apart from those of DNS, so that a flood of connections there leaves the server observable.
const LIMITS: TcpLimits =
    TcpLimits { idle_timeout: Duration::from_secs(30), max_connections: 32, max_per_client: 32 };
const MAX_REQUEST_LEN: usize = 8192;
const TEXT: &str = "text/plain; charset=utf-8";

pub async fn listen(listener: TcpListener, shared: Arc<Shared>) {
    let connections = Arc::new(Connections::new());
    loop {
        let (stream, _, connection) = connections.accept(&listener, || LIMITS).await;
        let exchange = tokio::time::timeout(LIMITS.idle_timeout, exchange(stream, shared.clone()));
        tokio::spawn(async move { connection.unless_shed(exchange).await });
    }
}

async fn exchange(mut stream: TcpStream, shared: Arc<Shared>) -> io::Result<()> {
    let mut head = Vec::new();
    let (method, target) = loop {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&head).map_err(io::Error::other)?.is_complete() {
            break (
                request.method.unwrap_or_default().to_owned(),
                request.path.unwrap_or_default().to_owned(),
            );
        }
        if head.len() > MAX_REQUEST_LEN || stream.read_buf(&mut head).await? == 0 {
            return Ok(());
        }
    };
    let verdict = |result: anyhow::Result<()>| match result {
        Ok(()) => ("200 OK", TEXT, "ok\n".to_owned()),
        Err(why) => ("503 Service Unavailable", TEXT, format!("{why}\n")),
    };
    let (status, kind, body) = match (&*method, target.split('?').next().unwrap_or_default()) {
        ("GET" | "HEAD", "/healthz") => verdict(shared.health().await),
        ("GET" | "HEAD", "/readyz") => verdict(shared.readiness()),
        ("GET" | "HEAD", "/metrics") => ("200 OK", metrics::CONTENT_TYPE, scrape(shared).await?),
        ("GET" | "HEAD", _) => {
            ("404 Not Found", TEXT, "try /metrics, /healthz or /readyz\n".to_owned())
        }
        _ => ("405 Method Not Allowed", TEXT, "use GET\n".to_owned()),
    };
    let (len, body) = (body.len(), if method == "HEAD" { "" } else { &body });
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\nConnection: \
         close\r\n\r\n"
    );
    stream.write_all((head + body).as_bytes()).await?;
    stream.shutdown().await
}

/// One at a time, because each waits for the zones' writers on a thread of its own.
async fn scrape(shared: Arc<Shared>) -> io::Result<String> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await;
    let page = spawn_blocking(move || metrics::render(shared.status()).inspect(|_| drop(turn)));
    page.await?.map_err(io::Error::other)
}
