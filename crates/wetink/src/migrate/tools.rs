//! Runs the old server's own programs, which can read its binary formats.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;

/// How long one program may take.
pub const TIMEOUT: Duration = Duration::from_secs(600);
pub const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// It has a folder for what they read and write, which is removed when it is dropped.
pub struct Tools {
    scratch: PathBuf,
    paths_given: Cell<usize>,
}

/// It is killed when it is dropped.
pub struct Process {
    program: &'static str,
    child: Child,
    output: PathBuf,
    errors: PathBuf,
}

impl Tools {
    pub fn new(scratch: PathBuf) -> Self {
        Self { scratch, paths_given: Cell::new(0) }
    }

    /// A path in the scratch folder that nothing has yet.
    pub fn new_path(&self) -> PathBuf {
        self.paths_given.set(self.paths_given.get() + 1);
        self.scratch.join(self.paths_given.get().to_string())
    }

    pub fn has_made(&self, path: &Path) -> bool {
        path.starts_with(&self.scratch)
    }

    /// Returns the file that has what the program has printed.
    pub fn run(&self, program: &'static str, args: &[OsString]) -> Result<PathBuf> {
        let mut process = self.start(program, args)?;
        let deadline = Instant::now() + TIMEOUT;
        while !process.poll_finished()? {
            ensure!(
                Instant::now() < deadline,
                "{program} takes over {} seconds",
                TIMEOUT.as_secs()
            );
            thread::sleep(POLL_INTERVAL);
        }
        Ok(process.output.clone())
    }

    pub fn start(&self, program: &'static str, args: &[OsString]) -> Result<Process> {
        let [output, errors] = [self.new_path(), self.new_path()];
        let mut command = Command::new(find(program));
        command.args(args).stdin(Stdio::null());
        command.stdout(File::create(&output)?).stderr(File::create(&errors)?);
        end_with_this_process(&mut command);
        let child = command.spawn().with_context(|| format!("cannot run {program}"))?;
        Ok(Process { program, child, output, errors })
    }
}

impl Drop for Tools {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.scratch) {
            tracing::warn!("cannot remove {}: {error}", self.scratch.display());
        }
    }
}

impl Process {
    /// False while it runs. If it has failed, the error has the last lines that it has printed.
    pub fn poll_finished(&mut self) -> Result<bool> {
        match self.child.try_wait()? {
            Some(status) if !status.success() => {
                let text = fs::read(&self.errors).ok().filter(|text| !text.is_empty());
                let text = text.map_or_else(|| fs::read(&self.output), Ok)?;
                let text = String::from_utf8_lossy(&text);
                let lines: Vec<&str> = text.lines().collect();
                bail!(
                    "{} fails: {}",
                    self.program,
                    lines[lines.len().saturating_sub(3)..].join("; ")
                )
            }
            status => Ok(status.is_some()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Otherwise a migration that is killed would leave its `knotd` running for good.
#[allow(unsafe_code, reason = "only the child itself can ask for the signal")]
fn end_with_this_process(command: &mut Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
}

/// Debian leaves `/usr/sbin` out of an ordinary user's PATH.
fn find(program: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain([Path::new("/usr/sbin").to_owned()]);
    let mut candidates = folders.map(|folder| folder.join(program));
    candidates.find(|candidate| candidate.is_file()).unwrap_or_else(|| program.into())
}
