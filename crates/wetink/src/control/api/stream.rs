//! A response that is made as the client reads it, so that a large zone takes little memory.

use std::convert::Infallible;

use axum::body::Body;
use bytes::Bytes;
use http_body_util::channel::{Channel, SendError, Sender};
use serde::Serialize;

const CHUNK_LEN: usize = 32 << 10;

pub struct BodyWriter {
    sender: Sender<Bytes, Infallible>,
    chunk: Vec<u8>,
}

/// The body that `write` writes. That fails once the client has gone.
pub fn body<F>(write: impl FnOnce(BodyWriter) -> F) -> Body
where
    F: Future<Output = Result<(), SendError>> + Send + 'static,
{
    let (sender, body) = Channel::new(1);
    tokio::spawn(write(BodyWriter { sender, chunk: Vec::new() }));
    Body::new(body)
}

impl BodyWriter {
    pub async fn text(&mut self, text: &str) -> Result<(), SendError> {
        self.chunk.extend_from_slice(text.as_bytes());
        if self.chunk.len() >= CHUNK_LEN {
            self.flush().await?;
            // A client that reads fast must not keep the thread from the DNS connections.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    pub async fn json_array(
        &mut self,
        items: impl Iterator<Item = impl Serialize>,
    ) -> Result<(), SendError> {
        self.text("[").await?;
        let items = items.map(|item| serde_json::to_string(&item).unwrap_or_default());
        for (index, item) in items.enumerate() {
            self.text(if index == 0 { "" } else { "," }).await?;
            self.text(&item).await?;
        }
        self.text("]").await
    }

    pub async fn flush(&mut self) -> Result<(), SendError> {
        self.sender.send_data(std::mem::take(&mut self.chunk).into()).await
    }
}
