//! The machine with an offline KSK, and the operator's way to it and back.

use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::oneshot;
use wetink_core::sign::Algorithm;

use super::server::zone_name;
use super::world::World;
use crate::clock::Clock;
use crate::keys::KeyCommand;
use crate::keys::ksk_machine::{self, CdsChoice, OfflineKsk, RequestSigner};
use crate::keys::ksr::{Kind, KsrFile, TimeFormat};
use crate::keys::offline::{self, RequestPeriod};
use crate::zones::Message;

pub const VALIDITY: u32 = 14 * 86_400;

/// It serves one zone of the world's first server.
pub struct OfflineSigner {
    zone: &'static str,
    /// Oldest first.
    pub ksks: Vec<OfflineKsk<'static>>,
}

impl OfflineSigner {
    pub fn new(zone: &'static str) -> Self {
        let mut signer = Self { zone, ksks: Vec::new() };
        signer.add_ksk();
        signer
    }

    pub fn add_ksk(&mut self) {
        let folder = TempDir::new().unwrap();
        let apex = zone_name(self.zone);
        let made = ksk_machine::generate_in_folder(
            folder.path(),
            apex.as_name(),
            Algorithm::default(),
            false,
            0,
        );
        self.ksks.push(made.unwrap().0);
    }

    /// Has the server make a request, and signs it, unless either refuses.
    pub fn respond(&self, world: &mut World, seconds: u64) -> Option<KsrFile> {
        let start = world.servers[0].clock.now().unix();
        let period = RequestPeriod { start, end: start + seconds, data_ttl: 60 };
        self.execute(world, KeyCommand::Request { period });
        let server = &world.servers[0];
        let config = server.snapshot(self.zone)?.data.config.clone();
        let text =
            offline::request_text(&server.process.as_ref()?.env.keys(&config), period).ok()?;
        let file = KsrFile { path: "request".into(), text };
        let signer = RequestSigner {
            file: &file,
            request: &file.parse(Kind::Request, None).unwrap(),
            ksks: &self.ksks,
            validity: VALIDITY,
            max_period: u32::MAX,
            period: None,
            time_format: TimeFormat::Unix,
            cds: CdsChoice::Rollover,
            now: start,
        };
        let text = signer.sign(&signer.plan().ok()?).unwrap();
        Some(KsrFile { path: "response".into(), text })
    }

    pub fn import(&self, world: &mut World, file: KsrFile) {
        self.execute(world, KeyCommand::ImportResponse { file, force: false });
    }

    pub fn execute(&self, world: &mut World, command: KeyCommand) {
        let (reply, _) = oneshot::channel();
        world.handle(
            0,
            Message::KeyCommand { zone: zone_name(self.zone), command, ds: None, reply },
        );
        world.run_for(Duration::from_millis(50));
    }
}
