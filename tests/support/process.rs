//! Child processes that cannot outlive their test.

use std::fs;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::kill;
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use super::{Signal, wait_for, wait_until};

/// Killed when dropped. It writes to files, since a full pipe would stall it.
pub struct Process {
    command: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Output {
    /// Absent if a signal ended the process.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { command: format!("{command:?}"), child, stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The values of a field of `/proc/PID/status`, or of another such `file`.
    pub fn proc_numbers(&self, file: &str, field: &str) -> Vec<u64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        let values = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        values.unwrap().split_whitespace().filter_map(|word| word.parse().ok()).collect()
    }

    /// Standard error so far.
    pub fn log(&self) -> String {
        read(&self.stderr)
    }

    /// Standard output so far.
    pub fn printed(&self) -> String {
        read(&self.stdout)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits until `text` has been logged `times` times in all.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str, times: usize) {
        wait_until(&format!("`{text}` in the log"), || {
            let ended = self.child.try_wait().unwrap();
            let logged = self.log().matches(text).count() >= times;
            assert!(logged || ended.is_none(), "the process ended without logging `{text}`");
            logged
        });
    }

    pub fn signal(&mut self, signal: Signal) {
        assert_eq!(self.child.try_wait().unwrap(), None, "the process has already ended");
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> Output {
        let status = wait_for("the process to end", || self.child.try_wait().unwrap());
        Output { status: status.code(), stdout: read(&self.stdout), stderr: self.log() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("---- {}\n{}{}", self.command, read(&self.stdout), self.log());
        }
    }
}

impl Output {
    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// The standard error of a program that must have ended with `status`, whatever it printed.
    #[track_caller]
    pub fn stderr_after(self, status: i32) -> String {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self.stderr
    }

    /// The standard error of a program that must have ended with `status` and no result.
    #[track_caller]
    pub fn failure(self, status: i32) -> String {
        assert_eq!((self.status, &*self.stdout), (Some(status), ""), "{}", self.stderr);
        self.stderr
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
