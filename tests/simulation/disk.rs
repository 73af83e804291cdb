//! A file system in memory that can fail, stall, and lose what has not been synced.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;

use super::server::ServerClock;
use crate::clock::Clock;
use crate::storage::{File, FileSystem, Metadata};

/// A disk writes this much whole or not at all.
const SECTOR_LEN: usize = 512;
const ROOT: usize = 0;

#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

/// What goes wrong with the operations on paths that contain `path_part`.
#[derive(Clone, Debug)]
pub struct DiskFault {
    pub path_part: &'static str,
    /// The share of them that fail, in percent.
    pub failure_rate: u8,
    /// How much longer a job takes if it has any of them.
    pub delay: Duration,
}

struct State {
    inodes: Vec<Inode>,
    clock: Arc<ServerClock>,
    rng: Rng,
    fault: Option<DiskFault>,
    /// After this many more operations the machine stops, and all further ones fail.
    operations_left: Option<u32>,
    delay: Duration,
    ignores_sync: bool,
}

struct Inode {
    present: Node,
    /// What a loss of power is sure to leave.
    synced: Node,
    changed: Duration,
}

#[derive(Clone, PartialEq)]
enum Node {
    File(Vec<u8>),
    Dir(BTreeMap<OsString, usize>),
}

struct OpenFile {
    disk: Disk,
    path: PathBuf,
    inode: usize,
    position: usize,
}

impl Disk {
    pub fn new(clock: Arc<ServerClock>, seed: u64, ignores_sync: bool) -> Self {
        let mut state = State {
            inodes: Vec::new(),
            clock,
            rng: Rng::with_seed(seed),
            fault: None,
            operations_left: None,
            delay: Duration::ZERO,
            ignores_sync,
        };
        state.new_inode(Node::Dir(BTreeMap::new()));
        Self(Arc::new(Mutex::new(state)))
    }

    /// Writes a file in the top folder as an operator would: in place, and past any fault.
    pub fn put(&self, name: &str, text: &str) {
        let mut state = self.state();
        let inode = state
            .find(Path::new(name))
            .unwrap_or_else(|_| state.link_new(Path::new(name), Node::File(Vec::new())).unwrap());
        *state.content_mut(inode) = text.into();
        for inode in [inode, ROOT] {
            state.inodes[inode].synced = state.inodes[inode].present.clone();
        }
    }

    pub fn set_fault(&self, fault: Option<DiskFault>) {
        self.state().fault = fault;
    }

    pub fn stop_after(&self, operations: Option<u32>) {
        self.state().operations_left = operations;
    }

    pub fn has_stopped(&self) -> bool {
        self.state().operations_left == Some(0)
    }

    /// How long the operations since the last call have stalled.
    pub fn take_delay(&self) -> Duration {
        std::mem::take(&mut self.state().delay)
    }

    /// Each folder and each sector that has not been synced may or may not have been written.
    pub fn lose_power(&self) {
        let state = &mut *self.state();
        for inode in state.inodes.iter_mut().filter(|inode| inode.present != inode.synced) {
            inode.present = match (&inode.synced, &inode.present) {
                (Node::File(old), Node::File(new)) => {
                    Node::File(mix_sectors(old, new, &mut state.rng))
                }
                (old, new) => {
                    if state.rng.bool() {
                        old.clone()
                    } else {
                        new.clone()
                    }
                }
            };
            inode.synced = inode.present.clone();
        }
    }

    /// The kernel writes everything in its own time, as after the kill of a process.
    pub fn write_back(&self) {
        for inode in &mut self.state().inodes {
            inode.synced = inode.present.clone();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Begins an operation on `path`, which may fail.
    fn begin(&self, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let mut guard = self.state();
        let state = &mut *guard;
        match &mut state.operations_left {
            Some(0) => return Err(io::Error::other("the machine has stopped")),
            Some(left) => *left -= 1,
            None => {}
        }
        if let Some(fault) = &state.fault
            && path.to_string_lossy().contains(fault.path_part)
        {
            state.delay = fault.delay;
            if state.rng.u8(..100) < fault.failure_rate {
                return Err(io::Error::other("a simulated disk error"));
            }
        }
        Ok(guard)
    }

    fn open_inode(&self, path: &Path, inode: usize) -> Box<dyn File> {
        Box::new(OpenFile { disk: self.clone(), path: path.to_owned(), inode, position: 0 })
    }
}

fn mix_sectors(old: &[u8], new: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut mixed = old.to_vec();
    mixed.resize(rng.usize(old.len().min(new.len())..=old.len().max(new.len())), 0);
    for (sector, written) in mixed.chunks_mut(SECTOR_LEN).zip(new.chunks(SECTOR_LEN)) {
        if rng.bool() {
            let len = sector.len().min(written.len());
            sector[..len].copy_from_slice(&written[..len]);
        }
    }
    mixed
}

impl State {
    fn new_inode(&mut self, node: Node) -> usize {
        let changed = self.clock.now().wall;
        self.inodes.push(Inode { present: node.clone(), synced: node, changed });
        self.inodes.len() - 1
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        let mut inode = ROOT;
        for component in path.components() {
            let Component::Normal(name) = component else { continue };
            let Node::Dir(entries) = &self.inodes[inode].present else {
                return Err(ErrorKind::NotADirectory.into());
            };
            inode = *entries.get(name).ok_or(ErrorKind::NotFound)?;
        }
        Ok(inode)
    }

    fn node_mut(&mut self, inode: usize) -> &mut Node {
        self.inodes[inode].changed = self.clock.now().wall;
        &mut self.inodes[inode].present
    }

    fn content_mut(&mut self, inode: usize) -> &mut Vec<u8> {
        let Node::File(content) = self.node_mut(inode) else { panic!("a folder is written to") };
        content
    }

    /// The entries of the folder that `path` is in, and its name among them.
    fn siblings_mut(
        &mut self,
        path: &Path,
    ) -> io::Result<(&mut BTreeMap<OsString, usize>, OsString)> {
        let folder = self.find(path.parent().unwrap())?;
        let Node::Dir(entries) = self.node_mut(folder) else {
            return Err(ErrorKind::NotADirectory.into());
        };
        Ok((entries, path.file_name().unwrap().to_owned()))
    }

    fn link_new(&mut self, path: &Path, node: Node) -> io::Result<usize> {
        if self.find(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = self.new_inode(node);
        let (entries, name) = self.siblings_mut(path)?;
        entries.insert(name, inode);
        Ok(inode)
    }

    fn unlink(&mut self, path: &Path) -> io::Result<usize> {
        let inode = self.find(path)?;
        let (entries, name) = self.siblings_mut(path)?;
        entries.remove(&name);
        Ok(inode)
    }

    fn sync(&mut self, inode: usize) {
        if !self.ignores_sync {
            self.inodes[inode].synced = self.inodes[inode].present.clone();
        }
    }

    fn metadata(&self, inode: usize) -> Metadata {
        let Inode { present, changed, .. } = &self.inodes[inode];
        let len = match present {
            Node::File(content) => Some(content.len() as u64),
            Node::Dir(_) => None,
        };
        Metadata {
            is_file: len.is_some(),
            is_dir: len.is_none(),
            len: len.unwrap_or(0),
            mode: 0o600,
            device: 0,
            inode: inode as u64,
            // No edit changes the mtime, so only the ctime can show one.
            modified: Duration::ZERO,
            changed: *changed,
        }
    }
}

impl FileSystem for Disk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let inode = self.begin(path)?.find(path)?;
        Ok(self.open_inode(path, inode))
    }

    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open(path)
    }

    fn create_new(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let inode = self.begin(path)?.link_new(path, Node::File(Vec::new()))?;
        Ok(self.open_inode(path, inode))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let state = self.begin(path)?;
        Ok(state.metadata(state.find(path)?))
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        self.begin(path)?.find(path).map(|_| path.to_owned())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.begin(to)?;
        let inode = state.unlink(from)?;
        let (entries, name) = state.siblings_mut(to)?;
        entries.insert(name, inode);
        Ok(())
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.begin(path)?.unlink(path).map(drop)
    }

    fn list_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let state = self.begin(path)?;
        match &state.inodes[state.find(path)?].present {
            Node::Dir(entries) => Ok(entries.keys().cloned().collect()),
            Node::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.begin(path)?.link_new(path, Node::Dir(BTreeMap::new())).map(drop)
    }

    fn remove_dir_all(&self, path: &Path) -> io::Result<()> {
        self.remove_file(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let mut state = self.begin(path)?;
        let inode = state.find(path)?;
        state.sync(inode);
        Ok(())
    }
}

impl Read for OpenFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let state = self.disk.begin(&self.path)?;
        let Node::File(content) = &state.inodes[self.inode].present else {
            return Err(ErrorKind::IsADirectory.into());
        };
        let len = content.get(self.position..).unwrap_or_default().read(buffer)?;
        self.position += len;
        Ok(len)
    }
}

impl Write for OpenFile {
    /// It stops at the end of a sector, so that a failure can leave a write half done.
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        let mut state = self.disk.begin(&self.path)?;
        let len = octets.len().min(SECTOR_LEN - self.position % SECTOR_LEN);
        let content = state.content_mut(self.inode);
        content.resize(content.len().max(self.position + len), 0);
        content[self.position..][..len].copy_from_slice(&octets[..len]);
        self.position += len;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for OpenFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = to else { return Err(ErrorKind::Unsupported.into()) };
        self.position = position as usize;
        Ok(position)
    }
}

impl File for OpenFile {
    fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.disk.begin(&self.path)?.metadata(self.inode))
    }

    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.disk.begin(&self.path)?.content_mut(self.inode).resize(len as usize, 0);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.begin(&self.path)?.sync(self.inode);
        Ok(())
    }
}
