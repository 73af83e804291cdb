//! Reports changes in followed key folders as they happen.
//!
//! This only makes following quick. Each zone also polls its own files, which is what it relies on
//! where no change events arrive, as on NFS.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, SystemTime};
use std::{io, thread};

use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use wetink_wire::ZoneName;

use super::bind;
use crate::mutex::lock;
use crate::storage::names;

/// After an event, how long to wait for those of the other files that are being copied.
const SETTLE_TIME: Duration = Duration::from_millis(50);
/// How often the folders themselves are looked at, and how many of them each time.
const STAT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_STATS: usize = 64;
/// With more changed paths than this waiting, every zone is checked instead.
const MAX_PENDING_PATHS: usize = 10_000;

/// Whose keys may have changed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyChange {
    Zone(ZoneName),
    /// The keys of every zone that follows this folder, spelled as in the settings.
    Folder(PathBuf),
}

/// Its thread ends soon after it is dropped.
pub struct Watcher {
    inbox: Arc<Mutex<Inbox>>,
    thread: thread::Thread,
}

/// What the watcher's thread has yet to look at.
#[derive(Default)]
struct Inbox {
    folders: Option<BTreeSet<PathBuf>>,
    paths: BTreeSet<PathBuf>,
    events_were_lost: bool,
}

impl Watcher {
    pub fn start(report: impl Fn(KeyChange) + Send + 'static) -> io::Result<Self> {
        let inbox = Arc::<Mutex<Inbox>>::default();
        let weak = Arc::downgrade(&inbox);
        let thread = thread::Builder::new().name("key-folders".to_owned());
        let thread = thread.spawn(move || run(&weak, &report))?.thread().clone();
        Ok(Self { inbox, thread })
    }

    /// Watches these folders from now on, and no others.
    pub fn set_folders(&self, folders: BTreeSet<PathBuf>) {
        lock(&self.inbox).folders = Some(folders);
        self.thread.unpark();
    }
}

fn run(inbox: &Weak<Mutex<Inbox>>, report: &dyn Fn(KeyChange)) {
    let mut folders =
        Folders { inbox: inbox.clone(), events: None, by_path: BTreeMap::new(), last_stat: None };
    loop {
        thread::park_timeout(STAT_INTERVAL);
        thread::sleep(SETTLE_TIME);
        let Some(pending) = inbox.upgrade().map(|inbox| std::mem::take(&mut *lock(&inbox))) else {
            return;
        };
        if let Some(wanted) = pending.folders {
            folders.set(wanted);
        }
        let mut changes = BTreeSet::new();
        if pending.events_were_lost {
            changes.extend(folders.by_path.values().map(Folder::change));
        }
        changes.extend(pending.paths.iter().filter_map(|path| folders.change_at(path)));
        changes.extend(folders.stat_some());
        changes.into_iter().for_each(report);
    }
}

struct Folders {
    inbox: Weak<Mutex<Inbox>>,
    /// Made when the first folder is watched.
    events: Option<RecommendedWatcher>,
    /// By absolute path, which is how events name them.
    by_path: BTreeMap<PathBuf, Folder>,
    /// Where [`stat_some`](Self::stat_some) left off.
    last_stat: Option<PathBuf>,
}

struct Folder {
    spelling: PathBuf,
    /// None while the folder is missing.
    last_seen: Option<FolderStat>,
    had_event: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct FolderStat {
    inode: u64,
    modified: SystemTime,
}

impl Folder {
    fn change(&self) -> KeyChange {
        KeyChange::Folder(self.spelling.clone())
    }
}

impl Folders {
    fn set(&mut self, wanted: BTreeSet<PathBuf>) {
        let mut before = std::mem::take(&mut self.by_path);
        for spelling in wanted {
            let Ok(path) = std::path::absolute(&spelling) else { continue };
            let folder = match before.remove(&path) {
                Some(folder) => Folder { spelling, ..folder },
                None => {
                    self.watch(&path);
                    Folder { spelling, last_seen: stat(&path), had_event: false }
                }
            };
            self.by_path.insert(path, folder);
        }
        if let Some(events) = &mut self.events {
            before.keys().for_each(|path| _ = events.unwatch(path));
        }
    }

    fn watch(&mut self, path: &Path) {
        if let Err(error) = self.try_watch(path)
            && !matches!(error.kind, notify::ErrorKind::PathNotFound)
        {
            tracing::warn!(
                "cannot watch all of {}, so its keys are only polled: {error}",
                path.display()
            );
        }
    }

    fn try_watch(&mut self, path: &Path) -> notify::Result<()> {
        let events = match &mut self.events {
            Some(events) => events,
            none => none.insert(subscribe(self.inbox.clone())?),
        };
        // The path may have led to another folder until now.
        let _ = events.unwatch(path);
        events.watch(path, RecursiveMode::Recursive)
    }

    /// What an event for `path` means.
    fn change_at(&mut self, path: &Path) -> Option<KeyChange> {
        let root = path.ancestors().find(|root| self.by_path.contains_key(*root))?;
        let folder = self.by_path.get_mut(root)?;
        folder.had_event = true;
        match path.strip_prefix(root).ok()?.iter().next().and_then(|first| first.to_str()) {
            // A mounted secret changes all of its files at once, by swapping the link `..data`.
            Some(name) if name.starts_with("..") => Some(folder.change()),
            // Other hidden files are drafts, which cause another event when they are renamed.
            Some(name) if name.starts_with('.') => None,
            Some(name) => {
                names::zone_of(bind::zone_part(name).unwrap_or(name)).map(KeyChange::Zone)
            }
            None => Some(folder.change()),
        }
    }

    /// Finds folders that have been replaced, or have changed without an event.
    fn stat_some(&mut self) -> Vec<KeyChange> {
        let start = self.last_stat.take().unwrap_or_default();
        let paths: Vec<_> =
            self.by_path.range(start..).take(MAX_STATS).map(|(path, _)| path.clone()).collect();
        self.last_stat = paths.get(MAX_STATS - 1).cloned();
        let mut changes = Vec::new();
        for path in paths {
            let Some(folder) = self.by_path.get_mut(&path) else { continue };
            let now = stat(&path);
            let before = std::mem::replace(&mut folder.last_seen, now);
            let had_event = std::mem::take(&mut folder.had_event);
            let is_replaced = now.map(|stat| stat.inode) != before.map(|stat| stat.inode);
            if is_replaced || (now != before && !had_event) {
                changes.push(folder.change());
            }
            if is_replaced {
                self.watch(&path);
            }
        }
        changes
    }
}

/// Has events put into `inbox`, and wake the calling thread.
fn subscribe(inbox: Weak<Mutex<Inbox>>) -> notify::Result<RecommendedWatcher> {
    let thread = thread::current();
    let on_event = move |event: notify::Result<notify::Event>| {
        let Some(inbox) = inbox.upgrade() else { return };
        let mut inbox = lock(&inbox);
        match event {
            Ok(event) if !event.need_rescan() && inbox.paths.len() < MAX_PENDING_PATHS => {
                inbox.paths.extend(event.paths);
            }
            _ => inbox.events_were_lost = true,
        }
        thread.unpark();
    };
    // Reading a key must not count as a change.
    RecommendedWatcher::new(
        on_event,
        notify::Config::default().with_event_kinds(EventKindMask::CORE),
    )
}

fn stat(path: &Path) -> Option<FolderStat> {
    let metadata = path.metadata().ok()?;
    Some(FolderStat { inode: metadata.ino(), modified: metadata.modified().ok()? })
}
