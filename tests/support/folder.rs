//! A test's temporary folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use tempfile::TempDir;

use super::{Output, Process, WETINK, zone};

/// Clones share the folder, which is removed with the last of them.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

impl Folder {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::with_prefix("wetink-test-").unwrap()))
    }

    /// A folder with a file `<name>.zone` for each name and its records, and a `wetink.toml` that
    /// lists them after `settings`.
    pub fn with_zones(settings: &str, zones: &[(&str, &str)]) -> Self {
        let folder = Self::new();
        let mut settings = format!("{settings}\n");
        for (name, records) in zones {
            folder.write_zone(name, records);
            settings += &format!("[[zone]]\nname = \"{name}\"\nfile = \"{name}.zone\"\n");
        }
        folder.write("wetink.toml", settings);
        folder
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes a file, and makes the folders above it.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn append(&self, name: &str, text: &str) {
        self.write(name, format!("{}\n{text}\n", self.read(name)));
    }

    /// The files in and below a subfolder, with their content.
    pub fn files_in(&self, name: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.path(name)).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                files.extend(self.files_in(path));
            } else if path.is_file() {
                files.insert(path.clone(), fs::read(path).unwrap());
            }
        }
        files
    }

    /// Puts a FIFO in the place of a file.
    pub fn make_fifo(&self, name: &str) {
        let _ = fs::remove_file(self.path(name));
        mkfifo(&self.path(name), Mode::S_IRWXU).unwrap();
    }

    /// Writes a zone's file, and adds the zone to `wetink.toml` with `settings` in its table.
    pub fn add_zone(&self, name: &str, records: &str, settings: &str) {
        self.write_zone(name, records);
        let table = format!("[[zone]]\nname = '{name}'\nfile = '{name}.zone'\n{settings}");
        self.append("wetink.toml", &table);
    }

    pub fn write_zone(&self, name: &str, records: &str) {
        self.write(format!("{name}.zone"), zone(name, records));
    }

    /// Starts a program in this folder. `args` is split at spaces.
    pub fn spawn(&self, program: &str, args: &str) -> Process {
        let mut command = Command::new(program);
        // No test may use the host's own tokens.
        command.env("SOFTHSM2_CONF", self.path("softhsm2.conf"));
        Process::spawn(command.args(args.split_whitespace()).current_dir(&*self.0))
    }

    /// Runs a program in this folder to its end.
    pub fn run(&self, program: &str, args: &str) -> Output {
        self.spawn(program, args).wait()
    }

    pub fn wetink(&self, args: &str) -> Output {
        self.run(WETINK, args)
    }
}
