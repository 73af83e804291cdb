//! The groups and files of the `user` that the server runs as.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use crate::support::keys::{APEX, CONFIG, STORE, key_from_another_server, keys, published, tag_of};
use crate::support::peers::folder_with_tsig;
use crate::support::*;

const UID: u64 = 4321;
const PRIMARY_GROUP: u64 = 4322;
const SECRETS_GROUP: u32 = 4323;

/// A zone and a TSIG key, in a folder that `user` may enter.
fn folder_for(user: &str) -> Folder {
    assert_root();
    let folder = folder_with_tsig(&format!("user = '{user}'"));
    folder.add_zone("example.test", "", "");
    fs::set_permissions(folder.path(""), Permissions::from_mode(0o755)).unwrap();
    folder
}

/// Starts the server in a mount namespace that has the account `dns`.
fn start_with_accounts(folder: &Folder) -> Server {
    folder.write("passwd", format!("dns:x:{UID}:{PRIMARY_GROUP}::/:/bin/false\n"));
    folder.write("group", format!("dns:x:{PRIMARY_GROUP}:\nsecrets:x:{SECRETS_GROUP}:dns\n"));
    let mounts = "mount --bind passwd /etc/passwd && mount --bind group /etc/group";
    let script = format!(r#"exec unshare --mount sh -c '{mounts} && exec "$@"' sh "$@""#);
    let mut server = Server::spawn(folder, &script);
    server.process.wait_for_log("listening on", 1);
    server
}

fn has_the_groups_of_its_account(user: &str) {
    let folder = folder_for(user);
    let secret = folder.path("fleet.secret");
    chown(&secret, None, Some(SECRETS_GROUP)).unwrap();
    fs::set_permissions(&secret, Permissions::from_mode(0o640)).unwrap();
    let server = start_with_accounts(&folder);
    let ids = |field| server.process.proc_numbers("status", field);
    assert_eq!(ids("Uid"), [UID; 4]);
    assert_eq!(ids("Gid"), [PRIMARY_GROUP; 4]);

    // The edit makes the reload read the settings and the secret.
    folder.append("wetink.toml", "allow-transfer = [{ tsig = 'fleet' }]");
    server.command("reload").success();
    assert_eq!(ids("Groups"), [PRIMARY_GROUP, SECRETS_GROUP.into()]);
}

#[test]
#[ignore = "needs root, unshare and mount"]
fn a_named_user_has_its_supplementary_groups() {
    has_the_groups_of_its_account("dns");
}

#[test]
#[ignore = "needs root, unshare and mount"]
fn a_bare_uid_has_the_groups_of_its_account() {
    has_the_groups_of_its_account(&UID.to_string());
}

#[test]
#[ignore = "needs root"]
fn keys_that_root_imports_before_the_first_start_belong_to_the_user() {
    let folder = folder_for(&format!("{UID}:{PRIMARY_GROUP}"));
    let key = key_from_another_server(&folder, "example.test");
    // Only root can read the files that are imported.
    fs::set_permissions(folder.path("made"), Permissions::from_mode(0o700)).unwrap();
    keys(&folder, &format!("import {key} --origin {APEX}")).success();
    let folders = ["wetink-state", "wetink-state/keys", STORE].map(|name| folder.path(name));
    for path in folder.files_in("wetink-state").into_keys().chain(folders) {
        assert_eq!(u64::from(path.metadata().unwrap().uid()), UID, "{}", path.display());
    }
    assert_eq!(published(Server::start(&folder, CONFIG).client()), [tag_of(&key)].into());
}
