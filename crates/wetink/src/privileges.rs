//! Gives up root.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::unistd::{self, Gid, Uid, User};

use crate::durable;

/// Becomes `user`, a name or `UID[:GID]`, after making it a state folder if there is none.
pub fn drop_to(user: &str, state_dir: &Path) -> Result<()> {
    let (uid, gid) = identify(user)?;
    if Uid::effective() == uid {
        return Ok(());
    }
    let context = || format!("cannot become the user {user}; start as root, or leave `user` out");
    if !state_dir.exists() {
        std::fs::create_dir_all(state_dir.parent().unwrap_or(state_dir)).with_context(context)?;
        durable::create_dir(state_dir)?;
        unistd::chown(state_dir, Some(uid), Some(gid)).with_context(context)?;
    }
    switch(uid, gid).with_context(context)
}

/// Has root act as the owner of the state folder, or the server could not read what it writes.
pub fn act_as_owner_of(state_dir: &Path) -> Result<()> {
    match state_dir.metadata() {
        Ok(folder) if Uid::effective().is_root() && folder.uid() != 0 => {
            switch(folder.uid().into(), folder.gid().into())
                .context("cannot become the owner of the state folder")
        }
        _ => Ok(()),
    }
}

fn identify(user: &str) -> Result<(Uid, Gid)> {
    let (uid, gid) = user.split_once(':').unwrap_or((user, user));
    if let (Ok(uid), Ok(gid)) = (uid.parse(), gid.parse()) {
        return Ok((Uid::from_raw(uid), Gid::from_raw(gid)));
    }
    let found = User::from_name(user).ok().flatten();
    found.map(|user| (user.uid, user.gid)).with_context(|| {
        format!("there is no user {user}; make one with `useradd --system {user}`")
    })
}

/// In this order, since only root may change its groups.
fn switch(uid: Uid, gid: Gid) -> nix::Result<()> {
    unistd::setgroups(&[gid])?;
    unistd::setgid(gid)?;
    unistd::setuid(uid)
}
