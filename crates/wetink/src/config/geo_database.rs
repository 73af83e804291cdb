//! Reads a location database in MaxMind's format.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use maxminddb::{LookupResult, PathElement, Reader, WithinOptions};
use wetink_core::computed::{GeoLocation, GeoTable, GeoTableBuilder};

/// The largest databases have under a tenth of these. A damaged tree can seem to have no end.
const MAX_NETWORKS: usize = 200_000_000;
const MAX_FILE_LEN: u64 = 4 << 30;

/// Only each network's country and continent are kept, so the file can be replaced at any time.
pub(super) fn read(path: &Path) -> Result<GeoTable> {
    let metadata = std::fs::metadata(path)?;
    ensure!(metadata.is_file(), "it is not a regular file");
    ensure!(metadata.len() <= MAX_FILE_LEN, "it is larger than 4 GB");
    let reader =
        Reader::from_source(std::fs::read(path)?).context("it is not in MaxMind's format")?;
    let table = read_networks(&reader).context("it is damaged")?;
    ensure!(
        table.locations().len() > 1,
        "it gives no network a `country.iso_code` or a `continent.code`, as GeoLite2 Country does"
    );
    Ok(table)
}

fn read_networks(reader: &Reader<Vec<u8>>) -> Result<GeoTable> {
    let mut builder = GeoTableBuilder::default();
    // Many networks share one record, which need be decoded only once.
    let mut locations = HashMap::new();
    let networks = reader.networks(WithinOptions::default().include_networks_without_data())?;
    for (count, entry) in networks.enumerate() {
        ensure!(count < MAX_NETWORKS, "it has more than {MAX_NETWORKS} networks");
        let entry = entry?;
        let Some(offset) = entry.offset() else { continue };
        let location = match locations.entry(offset) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(GeoLocation {
                country: read_code(&entry, ["country", "iso_code"])?,
                continent: read_code(&entry, ["continent", "code"])?,
            }),
        };
        let network = entry.network()?;
        builder.add(IpNet::new(network.ip(), network.prefix())?, location);
    }
    Ok(builder.finish())
}

fn read_code(entry: &LookupResult<'_, Vec<u8>>, path: [&str; 2]) -> Result<Option<[u8; 2]>> {
    let text: Option<&str> = entry.decode_path(&path.map(PathElement::from))?;
    Ok(text.and_then(code))
}

/// The code of a country or continent, in capitals.
pub(super) fn code(text: &str) -> Option<[u8; 2]> {
    let letters: [u8; 2] = text.as_bytes().try_into().ok()?;
    letters
        .iter()
        .all(u8::is_ascii_alphabetic)
        .then(|| letters.map(|letter| letter.to_ascii_uppercase()))
}
