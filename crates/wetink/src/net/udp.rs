//! DNS over UDP: each worker has a thread, a runtime and sockets of its own.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::task::Poll;

use tokio::io::unix::AsyncFd;
use wetink_core::respond::{Leave, Outcome, Request, Responder, Transport};

use super::batch::{self, BATCH, Inbox, Outbox};
use crate::clock;
use crate::server::Shared;

pub fn spawn(index: usize, sockets: Vec<UdpSocket>, shared: Arc<Shared>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let watch = |socket| {
        let _inside = runtime.enter();
        batch::watch(socket)
    };
    let sockets = sockets.into_iter().map(watch).collect::<io::Result<Vec<_>>>()?;
    let thread = std::thread::Builder::new().name(format!("udp-{index}"));
    thread.spawn(move || runtime.block_on(Worker::new(shared).run(&sockets))).map(drop)
}

struct Worker {
    shared: Arc<Shared>,
    responder: Responder,
    inbox: Inbox,
    outbox: Outbox,
}

impl Worker {
    fn new(shared: Arc<Shared>) -> Self {
        Self { shared, responder: Responder::default(), inbox: Inbox::new(), outbox: Outbox::new() }
    }

    async fn run(mut self, sockets: &[AsyncFd<UdpSocket>]) {
        std::future::poll_fn(|context| {
            for socket in sockets {
                while let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) {
                    if self.serve_batch(socket.get_ref()) == BATCH {
                        context.waker().wake_by_ref();
                        break;
                    }
                    // A short batch emptied the socket, so asking again would be a wasted call.
                    ready.clear_ready();
                }
            }
            Poll::Pending
        })
        .await
    }

    fn serve_batch(&mut self, socket: &UdpSocket) -> usize {
        let Ok(datagrams) = self.inbox.receive(socket) else { return 0 };
        let (count, service, now) = (datagrams.len(), self.shared.service.load(), clock::now());
        for (octets, route) in datagrams {
            let (client, transport) = (route.client(), Transport::Udp);
            let request = Request { octets, client, transport, now, leave: Leave::Sign };
            self.outbox.push(socket, route, |out| {
                matches!(self.responder.respond(&service, request, out), Outcome::Responded(_))
            });
        }
        self.outbox.flush(socket);
        count
    }
}
