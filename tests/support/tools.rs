//! BIND's dig and delv.

use std::net::SocketAddr;

use super::Folder;

/// What dig prints.
pub fn dig(server: SocketAddr, args: &str) -> String {
    let ip = server.ip();
    let port = server.port();
    Folder::new().run("dig", &format!("-r @{ip} -p {port} +timeout=10 {args}")).success()
}

/// All that delv prints when it trusts only the record `ds`, as `wetink keys ds` writes it.
pub fn delv(server: SocketAddr, ds: &str, args: &str) -> String {
    let [zone, "IN", "DS", tag, algorithm, kind, digest @ ..] =
        &ds.split_whitespace().collect::<Vec<_>>()[..]
    else {
        panic!("not a DS record: {ds}");
    };
    let folder = Folder::new();
    let digest = digest.concat();
    let anchor = format!("\"{zone}\" static-ds {tag} {algorithm} {kind} \"{digest}\";");
    folder.write("anchor", format!("trust-anchors {{ {anchor} }};\n"));
    let ip = server.ip();
    let port = server.port();
    let output = folder.run("delv", &format!("@{ip} -p {port} -a anchor +root={zone} {args}"));
    output.stderr + &output.stdout
}
