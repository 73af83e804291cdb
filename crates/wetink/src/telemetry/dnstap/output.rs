//! An open stream of frames, in a file or on a Unix socket.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::frame_streams::{self, Control, LENGTH_LEN};
use crate::config::DnstapTarget;

/// A receiver that takes or says nothing for this long is given up.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(5);
/// The file has the addresses of clients, so it is not for all to read.
const FILE_MODE: u32 = 0o640;
/// More than any frame has, even one with both a request and its response.
const MAX_FRAME_LEN: u32 = 256 << 10;

pub enum Output {
    File(File),
    Socket(Socket),
}

impl Output {
    pub fn open(target: &DnstapTarget) -> io::Result<Self> {
        match target {
            DnstapTarget::File(path) => open_file(path).map(Self::File),
            DnstapTarget::Socket(path) => connect(path).map(Self::Socket),
        }
    }

    pub fn is_deleted(&self) -> bool {
        matches!(self, Self::File(file) if file.metadata().is_ok_and(|file| file.nlink() == 0))
    }

    /// Also returns how many octets have gone out, even after an error.
    pub fn write(&mut self, frames: &[u8]) -> (usize, io::Result<()>) {
        if frames.is_empty() {
            return (0, Ok(()));
        }
        match self {
            Self::File(file) => match append(file, frames) {
                Ok(()) => (frames.len(), Ok(())),
                Err(error) => (0, Err(error)),
            },
            Self::Socket(socket) => write_counting(socket, frames),
        }
    }

    /// Nothing can be done about a failure here, and the frames before are readable all the same.
    pub fn close(mut self) {
        let (_, stopped) = self.write(&Control::Stop.frame());
        if let (Self::Socket(socket), Ok(())) = (&mut self, stopped) {
            let _ = Control::Finish.expect(socket);
        }
    }
}

fn write_counting(out: &mut impl Write, octets: &[u8]) -> (usize, io::Result<()>) {
    let mut written = 0;
    while written < octets.len() {
        match out.write(&octets[written..]) {
            Ok(0) => return (written, Err(ErrorKind::WriteZero.into())),
            Ok(more) => written += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return (written, Err(explain_timeout(error))),
        }
    }
    (written, Ok(()))
}

fn connect(path: &Path) -> io::Result<Socket> {
    let mut socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
    socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?).map_err(explain_timeout)?;
    socket.write_all(&Control::Ready.frame())?;
    Control::Accept.expect(&mut socket).map_err(explain_timeout)?;
    socket.write_all(&Control::Start.frame())?;
    Ok(socket)
}

fn explain_timeout(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "the receiver has stalled"),
        _ => error,
    }
}

/// Readers stop at the end of a file's first stream. So that stream is continued, from its last
/// whole frame.
fn open_file(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    // Without this flag, opening a pipe could wait for ever.
    options.read(true).append(true).create(true).mode(FILE_MODE).custom_flags(libc::O_NONBLOCK);
    let mut file = options.open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    file.set_len(end_of_data(&file)?)?;
    append(&mut file, &[])?;
    Ok(file)
}

/// Writes all of `frames` or none. Log rotation may empty the file in place at any moment.
fn append(file: &mut File, frames: &[u8]) -> io::Result<()> {
    let len_before = file.metadata()?.len();
    let start = if len_before == 0 { Control::Start.frame() } else { Vec::new() };
    let written = file.write_all(&start).and_then(|()| file.write_all(frames));
    if written.is_err() {
        file.set_len(len_before.min(file.metadata()?.len()))?;
        return written;
    }
    if file.metadata()?.len() < len_before + frames.len() as u64 {
        file.set_len(0)?;
        return Err(io::Error::other("it was emptied during a write"));
    }
    Ok(())
}

/// Where the last whole data frame ends. It is an error if cutting the file there would lose more
/// than the end of the stream, or a frame that a crash has cut off.
fn end_of_data(file: &File) -> io::Result<u64> {
    let foreign =
        || io::Error::other("it holds something other than one dnstap stream; move it away");
    let file_len = file.metadata()?.len();
    let (start, stop) = (Control::Start.frame(), Control::Stop.frame());
    let (start_len, stop_len) = (start.len() as u64, stop.len() as u64);
    let has_at = |offset: u64, wanted: &[u8]| -> io::Result<bool> {
        let mut found = vec![0; wanted.len().min((file_len - offset) as usize)];
        file.read_exact_at(&mut found, offset)?;
        Ok(wanted.starts_with(&found))
    };
    if !has_at(0, &start)? {
        return Err(foreign());
    }
    if file_len < start_len {
        return Ok(0);
    }
    // This spares a reload the reading of a large file.
    if file_len >= start_len + stop_len && has_at(file_len - stop_len, &stop)? {
        return Ok(file_len - stop_len);
    }
    let mut reader = BufReader::new(file);
    reader.seek_relative(start_len.cast_signed())?;
    let mut end = start_len;
    while end + LENGTH_LEN as u64 <= file_len {
        let length = frame_streams::read_length(&mut reader)?;
        let next_end = end + LENGTH_LEN as u64 + u64::from(length);
        let has_more_after_stop = length == 0 && file_len - end > stop_len;
        if has_more_after_stop || length > MAX_FRAME_LEN {
            return Err(foreign());
        }
        if length == 0 || next_end > file_len {
            break;
        }
        reader.seek_relative(length.into())?;
        end = next_end;
    }
    Ok(end)
}
