//! What many small zones cost: reloads, commands for one zone, memory, and processor time when idle.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tempfile::TempDir;

use crate::kind::Kind;
use crate::server::{Server, Setup, Zone};
use crate::{Result, load, median, page};

const KINDS: [Kind; 2] = [Kind::Modified, Kind::Knot];
const RELOADS: usize = 20;
const COMMAND_RUNS: usize = 5;
/// How many zones must answer before a server counts as started.
const PROBED_ZONES: usize = 1000;
/// The exit status of a wetink that does not know an option.
const USAGE_ERROR: i32 = 2;

pub fn measure(quick: bool) -> Result<String> {
    let count = if quick { 5000 } else { 100_000 };
    let idle_time = Duration::from_secs(if quick { 3 } else { 30 });
    let folder = TempDir::new()?;
    let zones = write_zones(folder.path(), count)?;
    let mut editor = Editor { zone: &zones[0], serial: 1 };

    let mut reloads = page::header(&[
        &format!("Reload with one edit among {}", describe(&zones[..count / 10])),
        "Server's processor time",
        "Command's processor time",
        "Log lines",
        "Memory after the start",
        &format!("After {RELOADS} reloads"),
    ]);
    let mut commands = page::header(&[
        "Command for one zone",
        "Wall time",
        "Server's processor time",
        "Command's processor time",
    ]);
    let mut idle =
        page::header(&[&format!("Idle with {}", describe(&zones)), "Share of a core", "Memory"]);

    for kind in KINDS {
        reloads += &reload_row(kind, &zones[..count / 10], &mut editor)?;

        let setup = prepare(kind, &zones[..10])?;
        let server = start(&setup, &zones[..10])?;
        commands += &command_rows(&setup, &server, &zones[..10], &mut editor)?;
        drop(server);

        let setup = prepare(kind, &zones)?;
        let server = start(&setup, &zones)?;
        let title = if kind.is_wetink() { "wetink, own keys" } else { kind.name() };
        idle += &idle_row(title, &server, idle_time)?;
        commands += &command_rows(&setup, &server, &zones, &mut editor)?;
        drop(server);

        if kind.is_wetink() {
            idle += &follower_rows(&setup.key_folder(), &zones, idle_time)?;
        }
    }
    Ok([reloads, commands, idle].join("\n") + &page::caption(&KINDS)?)
}

fn reload_row(kind: Kind, zones: &[Zone], editor: &mut Editor) -> Result<String> {
    let setup = prepare(kind, zones)?;
    let server = start(&setup, zones)?;
    let memory_before = server.resident_megabytes()?;
    eprintln!("zones: {}, {RELOADS} reloads", kind.name());
    let mut costs = Vec::new();
    for _ in 0..RELOADS {
        let new_name = editor.edit()?;
        let cost = run(&setup, &server, &["reload"], Some(&new_name))?;
        costs.push(cost.ok_or("wetink refused the arguments of `reload`")?);
    }
    Ok(format!(
        "| {} | {:.0} ms | {:.0} ms | {} | {memory_before:.0} MB | {:.0} MB |\n",
        kind.name(),
        median(&costs, |cost| milliseconds(cost.server_time)),
        median(&costs, |cost| milliseconds(cost.command_time)),
        page::grouped(median(&costs, |cost| cost.log_lines as f64) as u32),
        server.resident_megabytes()?,
    ))
}

/// Measures the reload and the status of one zone.
fn command_rows(
    setup: &Setup,
    server: &Server,
    zones: &[Zone],
    editor: &mut Editor,
) -> Result<String> {
    let origin = editor.zone.origin.as_str();
    let mut rows = String::new();
    for action in ["reload", "status"] {
        let arguments = match (setup.kind, action) {
            (Kind::Knot, "reload") => vec!["--blocking", "zone-reload", origin],
            (Kind::Knot, _) => vec!["zone-status", origin],
            _ => vec![action, "--origin", origin],
        };
        let mut costs = Vec::new();
        for _ in 0..COMMAND_RUNS {
            let new_name = if action == "reload" { Some(editor.edit()?) } else { None };
            costs.extend(run(setup, server, &arguments, new_name.as_deref())?);
        }
        rows += &format!("| {}, {action} among {} |", setup.kind.name(), describe(zones));
        if costs.is_empty() {
            rows += " n/a | n/a | n/a |\n";
            continue;
        }
        rows += &format!(
            " {:.1} ms | {:.2} ms | {:.1} ms |\n",
            median(&costs, |cost| milliseconds(cost.wall_time)),
            median(&costs, |cost| milliseconds(cost.server_time)),
            median(&costs, |cost| milliseconds(cost.command_time)),
        );
    }
    Ok(rows)
}

/// Measures servers that follow the keys in `key_folder`, which another wetink has made.
fn follower_rows(key_folder: &Path, zones: &[Zone], idle_time: Duration) -> Result<String> {
    let flat = TempDir::new()?;
    link_key_files(key_folder, flat.path())?;
    let mut rows = String::new();
    for (title, keys) in [
        ("wetink, following a folder for each zone", key_folder),
        ("wetink, following one flat folder", flat.path()),
    ] {
        let setup = Setup::with_zones(Kind::Modified, zones, Some(keys))?;
        let server = start(&setup, zones)?;
        rows += &idle_row(title, &server, idle_time)?;
    }
    Ok(rows)
}

/// Links the key files of all zones into one folder, which is how BIND keeps them.
fn link_key_files(key_folder: &Path, flat: &Path) -> Result<()> {
    for zone in fs::read_dir(key_folder)? {
        let zone = zone?;
        if !zone.file_type()?.is_dir() {
            continue;
        }
        for file in fs::read_dir(zone.path())? {
            let file = file?;
            if file.file_name().as_encoded_bytes().starts_with(b"K") {
                fs::hard_link(file.path(), flat.join(file.file_name()))?;
            }
        }
    }
    Ok(())
}

fn idle_row(title: &str, server: &Server, idle_time: Duration) -> Result<String> {
    eprintln!("zones: {title}, idle for {} s", idle_time.as_secs());
    let percent = 100.0 * share_of_core(server, idle_time)?;
    Ok(format!("| {title} | {percent:.2}% | {:.0} MB |\n", server.resident_megabytes()?))
}

/// Writes a server's settings. wetink is started once to make its keys, so that what follows does
/// not measure that.
fn prepare(kind: Kind, zones: &[Zone]) -> Result<Setup> {
    let setup = Setup::with_zones(kind, zones, None)?;
    if kind.is_wetink() {
        start(&setup, zones)?;
    }
    Ok(setup)
}

/// Returns once the server is idle. A server may load its zones in any order, so an answer from
/// the last zone alone would not show that it has loaded them all.
fn start(setup: &Setup, zones: &[Zone]) -> Result<Server> {
    eprintln!("zones: starting {} with {}", setup.kind.name(), describe(zones));
    let probed = zones.iter().rev().step_by(zones.len().div_ceil(PROBED_ZONES));
    let names = probed.map(|zone| format!("ns.{}", zone.origin)).collect();
    let server = setup.start_with_addresses(names)?;
    wait_until_idle(&server)?;
    Ok(server)
}

/// What one run of a control command cost.
struct Cost {
    wall_time: Duration,
    server_time: Duration,
    command_time: Duration,
    log_lines: usize,
}

/// Runs a control command, and waits until the server is idle and serves `new_name`. Returns `None`
/// if wetink does not know the arguments.
fn run(
    setup: &Setup,
    server: &Server,
    arguments: &[&str],
    new_name: Option<&str>,
) -> Result<Option<Cost>> {
    let lines_before = setup.log()?.lines().count();
    let server_before = server.processor_time()?;
    let children_before = children_time()?;
    let started = Instant::now();
    let output = setup.control(arguments).output()?;
    let wall_time = started.elapsed();
    if setup.kind.is_wetink() && output.status.code() == Some(USAGE_ERROR) {
        return Ok(None);
    }
    let command = format!("`{}` of {}", arguments.join(" "), setup.kind.name());
    if !output.status.success() {
        let text = [output.stdout, output.stderr].concat();
        return Err(format!("{command} failed: {}", String::from_utf8_lossy(&text)).into());
    }
    if let Some(name) = new_name {
        while !load::has_address(server.port, name)? {
            if started.elapsed() > wall_time + Duration::from_secs(30) {
                return Err(format!("{command} did not load the edit").into());
            }
            sleep(Duration::from_millis(20));
        }
    }
    // A server can go on working after the command has returned, as Knot does after `reload`.
    wait_until_idle(server)?;
    Ok(Some(Cost {
        wall_time,
        server_time: server.processor_time()? - server_before,
        command_time: children_time()? - children_before,
        log_lines: setup.log()?.lines().count() - lines_before,
    }))
}

/// The user and kernel time of all child processes that have ended.
fn children_time() -> Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let time = usage.user_time() + usage.system_time();
    Ok(Duration::from_micros(time.num_microseconds().try_into()?))
}

/// Gives up after 15 seconds, so that a server that is never idle can still be measured.
fn wait_until_idle(server: &Server) -> Result<()> {
    for _ in 0..100 {
        if share_of_core(server, Duration::from_millis(150))? < 0.02 {
            return Ok(());
        }
    }
    eprintln!("zones: the server did not become idle");
    Ok(())
}

fn share_of_core(server: &Server, length: Duration) -> Result<f64> {
    let before = server.processor_time()?;
    let started = Instant::now();
    sleep(length);
    Ok((server.processor_time()? - before).div_duration_f64(started.elapsed()))
}

/// Edits one zone's file again and again.
struct Editor<'a> {
    zone: &'a Zone,
    serial: u32,
}

impl Editor<'_> {
    /// Raises the serial, and returns a name that only the new version has.
    fn edit(&mut self) -> Result<String> {
        self.serial += 1;
        let label = format!("edit{}", self.serial);
        fs::write(&self.zone.file, zone_text(self.serial) + &format!("{label} A 192.0.2.1\n"))?;
        Ok(format!("{label}.{}", self.zone.origin))
    }
}

fn write_zones(folder: &Path, count: usize) -> Result<Vec<Zone>> {
    let text = zone_text(1);
    let mut zones = Vec::new();
    for number in 1..=count {
        let origin = format!("zone{number}.example");
        let file = folder.join(format!("{origin}.zone"));
        fs::write(&file, &text)?;
        zones.push(Zone { origin, file });
    }
    Ok(zones)
}

fn zone_text(serial: u32) -> String {
    let mut text = format!("$TTL 3600\n@ SOA ns admin {serial} 3600 600 604800 300\n");
    text += "@ NS ns\nns A 192.0.2.53\n";
    for host in 0..10 {
        text += &format!("host{host} A 198.51.100.{host}\n");
    }
    text
}

fn describe(zones: &[Zone]) -> String {
    format!("{} zones", page::grouped(zones.len() as u32))
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
