//! Serves one zone file, signed.

use std::error::Error;
use std::time::Duration;

use hickory_server::Server;
use hickory_server::zone_handler::Catalog;
use tokio::net::{TcpListener, UdpSocket};
use wetink_hickory::{Handler, SignedZone, SigningKey, Zones};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, origin, zone_file, key_file] = &arguments[..] else {
        return Err("usage: serve ADDRESS:PORT ORIGIN ZONE-FILE KEY-FILE".into());
    };
    let key = SigningKey::from_pem(&std::fs::read_to_string(key_file)?)?;
    let zone = SignedZone::from_file(&origin.parse()?, zone_file, &[key])?;
    println!("Give the parent zone this record: {}", zone.ds_records().join("\n"));
    let zones = Zones::new()?;
    zones.insert(zone);

    let mut server = Server::new(Handler::new(zones, Catalog::new()));
    server.register_socket(UdpSocket::bind(address).await?);
    server.register_listener(TcpListener::bind(address).await?, Duration::from_secs(10), 32);
    Ok(server.block_until_done().await?)
}
