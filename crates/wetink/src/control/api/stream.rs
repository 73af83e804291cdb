//! A response that is made as the client reads it, so that a large zone takes little memory.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use hyper::body::Frame;
use serde::Serialize;
use tokio::sync::mpsc::{self, Receiver, Sender};

const CHUNK_LEN: usize = 32 << 10;

/// The other end of the body has gone.
#[derive(Debug, thiserror::Error)]
#[error("the response is cut off")]
pub struct CutOff;

/// It sends each chunk, and then `None`.
pub struct BodyWriter {
    sender: Sender<Option<Bytes>>,
    chunk: Vec<u8>,
}

/// It fails if the writer goes without finishing, so that a part never passes for the whole.
struct BodyReader(Receiver<Option<Bytes>>);

impl hyper::body::Body for BodyReader {
    type Data = Bytes;
    type Error = CutOff;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutOff>>> {
        let chunk = ready!(self.0.poll_recv(context)).ok_or(CutOff);
        Poll::Ready(chunk.transpose().map(|chunk| chunk.map(Frame::data)))
    }
}

/// The body that `write` writes. Writes fail once the client has gone.
pub fn body<F>(write: impl FnOnce(BodyWriter) -> F) -> Body
where
    F: Future<Output = Result<(), CutOff>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(write(BodyWriter { sender, chunk: Vec::new() }));
    Body::new(BodyReader(receiver))
}

impl BodyWriter {
    pub async fn text(&mut self, text: &str) -> Result<(), CutOff> {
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
    ) -> Result<(), CutOff> {
        self.text("[").await?;
        let items = items.map(|item| serde_json::to_string(&item).unwrap_or_default());
        for (index, item) in items.enumerate() {
            self.text(if index == 0 { "" } else { "," }).await?;
            self.text(&item).await?;
        }
        self.text("]").await
    }

    pub async fn finish(mut self) -> Result<(), CutOff> {
        self.flush().await?;
        self.sender.send(None).await.or(Err(CutOff))
    }

    async fn flush(&mut self) -> Result<(), CutOff> {
        self.sender.send(Some(std::mem::take(&mut self.chunk).into())).await.or(Err(CutOff))
    }
}
