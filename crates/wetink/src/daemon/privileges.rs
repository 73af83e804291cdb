//! Gives up root.

use std::ffi::CString;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use nix::unistd::{self, Gid, Uid, User};

use crate::storage::{RealFileSystem, StateDir, atomic};

struct Account {
    uid: Uid,
    gid: Gid,
    /// The supplementary groups, and `gid`.
    groups: Vec<Gid>,
}

/// Becomes `user`, a name or `UID[:GID]`, after giving that user the state folder if it is new or
/// only root has used it.
pub fn drop_to(user: &str, state_dir: &Path) -> Result<()> {
    let account = Account::named(user)?;
    if Uid::effective() == account.uid {
        return Ok(());
    }
    let context = || format!("cannot become the user {user}; start as root, or leave `user` out");
    if !state_dir.exists() {
        fs::create_dir_all(atomic::parent(state_dir)).with_context(context)?;
        atomic::create_dir(&RealFileSystem, state_dir)?;
    }
    if Uid::effective().is_root() && is_roots_state_folder(state_dir) {
        // `state-dir` itself may be a link, which is followed. Links within it are not.
        let handed_over = state_dir.canonicalize().and_then(|folder| account.take_over(&folder));
        handed_over.with_context(|| format!("cannot give {} to {user}", state_dir.display()))?;
    }
    account.switch_to().with_context(context)
}

pub fn check_user(user: &str) -> Result<()> {
    Account::named(user).map(drop)
}

/// For a command that writes to a stopped server's state folder. Root acts as the server's `user`
/// or else as the folder's owner, or the server could not read what the command writes.
pub fn act_as_server(user: Option<&str>, state_dir: &Path) -> Result<()> {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    match (state_dir.metadata(), user) {
        (Ok(folder), _) if folder.uid() != 0 => {
            let owner = Account::new(folder.uid().into(), Some(folder.gid().into()));
            owner.switch_to().context("cannot become the owner of the state folder")
        }
        (_, Some(user)) => drop_to(user, state_dir),
        (_, None) => Ok(()),
    }
}

/// A folder that holds anything else, or that others can write to, is not ours to give away.
fn is_roots_state_folder(state_dir: &Path) -> bool {
    let is_own = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| entry.file_name().to_str().is_some_and(StateDir::is_own_entry))
    };
    state_dir.metadata().is_ok_and(|folder| only_root_can_write(&folder))
        && fs::read_dir(state_dir).is_ok_and(|mut entries| entries.all(is_own))
}

fn only_root_can_write(metadata: &fs::Metadata) -> bool {
    metadata.uid() == 0 && metadata.mode() & 0o022 == 0
}

impl Account {
    fn named(user: &str) -> Result<Self> {
        if let Ok(uid) = user.parse() {
            return Ok(Self::new(Uid::from_raw(uid), None));
        }
        if let Some((Ok(uid), Ok(gid))) =
            user.split_once(':').map(|(uid, gid)| (uid.parse(), gid.parse()))
        {
            return Ok(Self::new(Uid::from_raw(uid), Some(Gid::from_raw(gid))));
        }
        let found = User::from_name(user).ok().flatten();
        let found = found.with_context(|| {
            format!("there is no user {user}; make one with `useradd --system {user}`")
        })?;
        Ok(Self::with_groups_of(&found, found.gid))
    }

    /// A UID that the system does not know, as in a container, has the GID of the same number.
    fn new(uid: Uid, gid: Option<Gid>) -> Self {
        match User::from_uid(uid) {
            Ok(Some(user)) => Self::with_groups_of(&user, gid.unwrap_or(user.gid)),
            _ => {
                let gid = gid.unwrap_or(Gid::from_raw(uid.as_raw()));
                Self { uid, gid, groups: vec![gid] }
            }
        }
    }

    fn with_groups_of(user: &User, gid: Gid) -> Self {
        let name = CString::new(&*user.name).ok();
        let groups = name.and_then(|name| unistd::getgrouplist(&name, gid).ok());
        Self { uid: user.uid, gid, groups: groups.unwrap_or_else(|| vec![gid]) }
    }

    /// Changes the owner of what only root can change. A folder's contents come first, so the user
    /// cannot swap them for links while this runs.
    fn take_over(&self, path: &Path) -> io::Result<()> {
        let metadata = path.symlink_metadata()?;
        if !only_root_can_write(&metadata) {
            return Ok(());
        }
        if metadata.is_dir() {
            for entry in fs::read_dir(path)? {
                self.take_over(&entry?.path())?;
            }
        }
        lchown(path, Some(self.uid.as_raw()), Some(self.gid.as_raw()))
    }

    /// The UID comes last, since only root may change its groups.
    fn switch_to(&self) -> nix::Result<()> {
        unistd::setgroups(&self.groups)?;
        unistd::setgid(self.gid)?;
        unistd::setuid(self.uid)
    }
}
