//! Applies and stores a dynamic update (RFC 2136).

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio::sync::oneshot;
use wetink_core::lifecycle::Event;
use wetink_core::query::ZoneRequest;
use wetink_core::update::UpdateError;
use wetink_core::zone::{Diff, Zone};
use wetink_wire::message::{ExtendedError, Rcode};

use super::{TaskContext, TaskOutput, repair, serials};
use crate::storage::journal::{JournalKind, ZoneMetadata};
use crate::zones::Environment;
use crate::zones::computed::{ComputedState, Problem};
use crate::zones::content::{self, Content};
use crate::zones::data::ZoneData;
use crate::zones::diffs::Diffs;

pub fn run(
    data: &mut ZoneData,
    context: &TaskContext,
    env: &Environment,
    mut request: ZoneRequest,
    reply: oneshot::Sender<Vec<u8>>,
) -> TaskOutput {
    if reply.is_closed() {
        // The client has been given up on, and must not be surprised by the change much later.
        return TaskOutput::default();
    }
    let mut output = TaskOutput::default();
    let (rcode, why) = apply(data, context, env, &request, &mut output);
    output.with_reply(reply, request.reply(rcode, why, env.now().unix()))
}

fn apply(
    data: &mut ZoneData,
    context: &TaskContext,
    env: &Environment,
    request: &ZoneRequest,
    output: &mut TaskOutput,
) -> (Rcode, Option<ExtendedError>) {
    let Some(old) = data.zone().filter(|_| !data.config.is_secondary()).cloned() else {
        return (Rcode::NOTAUTH, None);
    };
    let zone = &request.zone;
    let client = request.requester.address;
    let key = request.requester.key.as_ref().map(tracing::field::display);
    let updated = request.update(&old, data.signed.as_ref(), &context.acl.update);
    let checked = updated.and_then(|changed| {
        let Some((zone, diff)) = changed else { return Ok(None) };
        let version = NewVersion::new(data, env, zone, diff);
        let problem = version.new_problems(data).find(|problem| problem.refuses_update());
        match problem.map(|problem| problem.message().to_owned()) {
            Some(reason) => Err(UpdateError { rcode: Rcode::REFUSED, reason }),
            None => Ok(Some(version)),
        }
    });
    let version = match checked {
        Ok(Some(version)) => version,
        Ok(None) => return (Rcode::NOERROR, None),
        Err(UpdateError { rcode, reason }) => {
            tracing::info!(%zone, %client, key, "an update is refused with {rcode}: {reason}");
            return (rcode, None);
        }
    };
    match version.commit(data, env, &old, output) {
        Ok(Committed { serial, removed, added }) => {
            tracing::info!(%zone, %client, key, serial, removed, added, "updated");
            (Rcode::NOERROR, None)
        }
        Err(error) => {
            tracing::error!(%zone, %client, key, "an update failed: {error:#}");
            (Rcode::SERVFAIL, Some(ExtendedError::OTHER.with_text("the update cannot be stored")))
        }
    }
}

/// The result of an update, which is yet to be stored.
pub(super) struct NewVersion {
    zone: Arc<Zone>,
    diff: Diff,
    computed: Option<ComputedState>,
}

/// What the log says of a stored update.
pub(super) struct Committed {
    pub serial: Option<u32>,
    pub removed: usize,
    pub added: usize,
}

impl NewVersion {
    pub(super) fn new(data: &ZoneData, env: &Environment, zone: Zone, diff: Diff) -> Self {
        let content = Content { zone: Arc::new(zone), file: data.file_state().cloned() };
        let computed = data.compute(env, &data.config, &content);
        Self { zone: content.zone, diff, computed }
    }

    /// The conflicts with pools or aliases that this version adds.
    pub(super) fn new_problems<'a>(
        &'a self,
        data: &'a ZoneData,
    ) -> impl Iterator<Item = &'a Problem> {
        self.computed.iter().flat_map(|computed| computed.new_problems(data.computed.as_deref()))
    }

    /// Stores it in the place of `old`, and tells the manager through `output`.
    pub(super) fn commit(
        self,
        data: &mut ZoneData,
        env: &Environment,
        old: &Zone,
        output: &mut TaskOutput,
    ) -> Result<Committed> {
        let Self { zone, diff, computed } = self;
        let soa = zone.soa();
        if let Err(error) = store(data, env, old, zone, computed, &diff) {
            output.event = Some(Event::Stored(Err(format!("updates cannot be stored: {error:#}"))));
            return Err(error);
        }
        // The SOA is in both lists.
        let committed = Committed {
            serial: data.served_zone().map(|zone| zone.soa().serial),
            removed: diff.removed.len() - 1,
            added: diff.added.len() - 1,
        };
        output.event = Some(Event::Updated(soa));
        output.diffs = Diffs::unsigned(Some(diff));
        Ok(committed)
    }
}

fn store(
    data: &mut ZoneData,
    env: &Environment,
    old: &Zone,
    new: Arc<Zone>,
    computed: Option<ComputedState>,
    diff: &Diff,
) -> Result<()> {
    repair_journal_if_needed(data, env)?;
    let journal = env.state_dir.journal(JournalKind::Updates, old.apex());
    let now = env.now().unix();
    let serial = old.soa().serial;
    let new_serial = new.soa().serial;
    let file = data.file_state_mut().context("the zone has no file")?;
    if !file.has_journal {
        ensure!(
            !env.state_dir.fs().exists(journal.path())? || journal.holds_no_changes(),
            "the journal {} has appeared since the zone was loaded; reload the zone",
            journal.path().display()
        );
        // The journal starts empty. If it held the update and this failed at its last step, it
        // would be ahead of the zone in service.
        let fingerprint = file.fingerprint.or_else(|| Some(content::fingerprint(old)));
        journal.write(
            &ZoneMetadata { serial, refreshed: now, fingerprint },
            None,
            &Diff::default(),
        )?;
        file.fingerprint = fingerprint;
        file.has_journal = true;
    }
    let content = Content { zone: new, file: Some(file.clone()) };
    let mut is_verified = true;
    data.commit(env, content, computed, || {
        let needs_compaction = journal.append(serial, new_serial, diff, now)?;
        if needs_compaction && let Err(error) = journal.compact() {
            tracing::warn!(zone = %old.apex(), "cannot compact the journal: {error:#}");
            is_verified = false;
        }
        Ok(())
    })?;
    serials::note_change(data, Some(old), env);
    // Without a new stamp, the next update verifies the whole journal.
    if is_verified {
        data.restamp_journal(env);
    }
    Ok(())
}

/// An update must not be acknowledged into a journal that a restart could not read.
fn repair_journal_if_needed(data: &ZoneData, env: &Environment) -> Result<()> {
    if !data.journal_was_touched(env) || !repair::is_needed(data, env)? {
        return Ok(());
    }
    let file = data.config.file().context("the zone has no file")?;
    let parsed = content::parse_file(env, &data.config, file, &Arc::default())?;
    repair::rewrite(data, env, &parsed.zone)
}
