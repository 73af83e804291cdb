//! Takes the PROXY header off a datagram or a stream. The proxies must send one, and no one else may.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncRead, AsyncReadExt};
use wetink_core::proxy::{self, Header};
use wetink_core::query::Options;

use super::client::Client;
use super::dispatcher::count_bad_proxy_header;

/// The real client and its request, unless the datagram is to be dropped.
pub fn unwrap_datagram<'d>(
    options: &Options,
    sender: Client,
    datagram: &'d [u8],
) -> Option<(Client, &'d [u8])> {
    if !options.is_proxy(sender.address.ip()) {
        return (!proxy::has_signature(datagram)).then_some((sender, datagram));
    }
    let header = Header::read(datagram)?;
    Some((sender.speaking_for(header.client), &datagram[header.len..]))
}

/// Reads the header that a proxy's stream begins with, and no more. Returns the real client.
pub async fn read_header(
    stream: &mut (impl AsyncRead + Unpin),
    proxy: Client,
) -> io::Result<Client> {
    // A health check may connect and leave without a word, which is no bad request.
    let first = stream.read_u8().await?;
    match read_rest(stream, first).await {
        Some(header) => Ok(proxy.speaking_for(header.client)),
        None => {
            count_bad_proxy_header(proxy.address.ip());
            Err(ErrorKind::InvalidData.into())
        }
    }
}

async fn read_rest(stream: &mut (impl AsyncRead + Unpin), first: u8) -> Option<Header> {
    let mut fixed = [first; proxy::FIXED_LEN];
    stream.read_exact(&mut fixed[1..]).await.ok()?;
    let mut octets = fixed.to_vec();
    octets.resize(proxy::header_len(&fixed)?, 0);
    stream.read_exact(&mut octets[proxy::FIXED_LEN..]).await.ok()?;
    Header::read(&octets)
}
