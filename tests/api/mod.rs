//! The HTTP API, and the catalog that carries its zones to secondaries.

mod access;
mod catalog;
mod clients;
mod like_powerdns;
mod rrsets;
mod zones;

use std::io::Read;
use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::support::*;

const KEY: &str = "the-main-key";
const ZONES: &str = "/api/v1/servers/localhost/zones";

/// A client with one key.
#[derive(Clone, Copy)]
struct Api {
    address: SocketAddr,
    key: &'static str,
}

/// A server whose API is on, and a client with its main key.
struct ApiServer {
    server: Server,
    api: Api,
    _loopback: Loopback,
}

impl ApiServer {
    fn start(settings: &str) -> Self {
        Self::start_in(&Folder::with_zones(settings, &[]))
    }

    /// Adds `[api]` as the last table of the folder's settings.
    fn start_in(folder: &Folder) -> Self {
        let loopback = Loopback::new();
        let address = loopback.port(8081);
        folder.write("api.key", format!("{KEY}\n"));
        folder.append("wetink.toml", &format!("[api]\nlisten = '{address}'\nkey-file = 'api.key'"));
        let server = Server::start(folder, "--config wetink.toml");
        Self { server, api: Api { address, key: KEY }, _loopback: loopback }
    }
}

impl Api {
    /// The status and the body. With HTTP/1.0, that comes as it is.
    #[track_caller]
    fn text(self, method: &str, path: &str, body: &str) -> (u16, String) {
        let mut connection = Connection::open(self.address, 1);
        let request = format!(
            "{method} {path} HTTP/1.0\r\nX-API-Key: {}\r\nContent-Length: {}\r\n\r\n{body}",
            self.key,
            body.len()
        );
        connection.write(request.as_bytes());
        let mut response = String::new();
        let read = connection.0.read_to_string(&mut response);
        assert!(matches!(read, Ok(1..)), "no response to {method} {path}: {read:?}");
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    /// `path` follows that of the zones.
    #[track_caller]
    fn send(self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (status, text) = self.text(method, &format!("{ZONES}{path}"), &body);
        let json = if text.is_empty() { Ok(Value::Null) } else { serde_json::from_str(&text) };
        (status, json.unwrap_or_else(|_| panic!("{status} is not JSON: {text}")))
    }

    #[track_caller]
    fn get(self, path: &str) -> Value {
        let (status, body) = self.send("GET", path, Value::Null);
        assert_eq!(status, 200, "{body}");
        body
    }

    fn try_create(self, zone: &str) -> (u16, Value) {
        self.send(
            "POST",
            "",
            json!({ "name": zone, "kind": "Master", "nameservers": ["ns.invalid."] }),
        )
    }

    #[track_caller]
    fn create(self, zone: &str) -> Value {
        let (status, body) = self.try_create(zone);
        assert_eq!(status, 201, "{body}");
        body
    }

    fn try_patch(self, zone: &str, rrsets: &[Value]) -> (u16, Value) {
        self.send("PATCH", &format!("/{zone}"), json!({ "rrsets": rrsets }))
    }

    #[track_caller]
    fn patch(self, zone: &str, rrsets: &[Value]) {
        assert_eq!(self.try_patch(zone, rrsets), (204, Value::Null));
    }

    fn try_delete(self, zone: &str) -> (u16, Value) {
        self.send("DELETE", &format!("/{zone}"), Value::Null)
    }

    #[track_caller]
    fn delete(self, zone: &str) {
        assert_eq!(self.try_delete(zone), (204, Value::Null));
    }

    #[track_caller]
    fn zone_names(self) -> Vec<String> {
        let name = |zone: &Value| zone["name"].as_str().unwrap().to_owned();
        self.get("").as_array().unwrap().iter().map(name).collect()
    }

    /// The zone's DS, as `wetink keys ds` prints it.
    #[track_caller]
    fn ds(self, zone: &str) -> String {
        let keys = self.get(&format!("/{zone}/cryptokeys"));
        let ds = keys.as_array().unwrap().iter().find_map(|key| key["ds"][0].as_str());
        format!("{zone} IN DS {}", ds.unwrap())
    }
}

/// Replaces an RRset. Without `contents`, that deletes it.
fn replace(name: &str, rtype: &str, contents: &[&str]) -> Value {
    let record = |content| json!({ "content": content, "disabled": false });
    let records: Vec<Value> = contents.iter().map(record).collect();
    json!({ "name": name, "type": rtype, "ttl": 300, "changetype": "REPLACE", "records": records })
}

fn delete(name: &str, rtype: &str) -> Value {
    json!({ "name": name, "type": rtype, "changetype": "DELETE" })
}

#[track_caller]
fn assert_refused((status, body): (u16, Value), wanted: u16, cause: &str) {
    assert_eq!(status, wanted, "{body}");
    assert_contains(body["error"].as_str().unwrap(), &[cause]);
}
