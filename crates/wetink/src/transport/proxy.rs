//! Takes the PROXY header off a datagram or a stream. The proxies must send one, and no one else may.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::TcpStream;
use wetink_core::proxy::{self, Header, HeaderFault};
use wetink_core::query::Options;

use super::Transports;
use super::client::Client;
use super::dispatcher::count_bad_proxy_header;

/// The real client and its request.
pub fn unwrap_datagram<'d>(
    options: &Options,
    sender: Client,
    datagram: &'d [u8],
) -> Result<(Client, &'d [u8]), HeaderFault> {
    if options.is_proxy(sender.address.ip()) {
        let header = Header::read(datagram).ok_or_else(|| HeaderFault::of(datagram))?;
        Ok((sender.proxied_client(header.client), &datagram[header.len..]))
    } else if proxy::has_signature(datagram) {
        Err(HeaderFault::NotAllowed)
    } else {
        Ok((sender, datagram))
    }
}

/// Whether a header of either version comes before a TLS handshake. The first octet tells.
pub async fn starts_with_header(stream: &TcpStream) -> io::Result<bool> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    Ok(matches!(&first, b"\r" | b"P"))
}

/// Reads the header that a proxy's stream begins with, and no more. Returns the real client.
pub async fn read_header(
    stream: &mut (impl AsyncRead + Unpin),
    proxy: Client,
    transports: &Transports,
) -> io::Result<Client> {
    let mut octets = Vec::new();
    let read = transports.during_setup(read_header_octets(stream, &mut octets)).await;
    match Header::read(&octets) {
        Some(header) => Ok(proxy.proxied_client(header.client)),
        // A health check may connect and leave without a word, which is no bad request.
        None if octets.is_empty() => read.and(Err(ErrorKind::UnexpectedEof.into())),
        None => Err(refuse(&proxy, HeaderFault::of(&octets))),
    }
}

async fn read_header_octets(
    stream: &mut (impl AsyncRead + Unpin),
    octets: &mut Vec<u8>,
) -> io::Result<()> {
    stream.take(proxy::FIXED_LEN as u64).read_to_end(octets).await?;
    if let Some(len) = octets.first_chunk().and_then(proxy::header_len) {
        stream.take((len - proxy::FIXED_LEN) as u64).read_to_end(octets).await?;
    }
    Ok(())
}

/// Counts and logs the fault, and returns the error that ends the connection.
pub fn refuse(sender: &Client, fault: HeaderFault) -> io::Error {
    count_bad_proxy_header(sender, fault);
    ErrorKind::InvalidData.into()
}
