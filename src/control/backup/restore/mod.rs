//! Restores files into the running deployment. Every file passes its [`check`] before any is written.

mod check;
mod dump;
mod write;

use futures_util::future::try_join_all;
use serde_json::{Value, json};

use self::check::{Check, Existing, Libraries};
use self::dump::Dumps;
use self::write::Writer;
use super::job::Job;
use super::protocol::{Call, Contents};
use super::request::{RestoreRequest, Restored};
use crate::control::copy::epochs::MasterEpochs;
use crate::control::copy::fault::Fault;
use crate::control::copy::functions;
use crate::control::copy::masters::{Masters, about};
use crate::control::copy::replicas::{MAX_LAG, Replicas};
use crate::control::copy::safeguards::{evicted_keys, kill_writers};
use crate::store::Record;

pub async fn run(job: &Job, request: &RestoreRequest) -> Result<Value, Fault> {
    let contents: Contents = job.agent.call(&Call::List).await?;
    job.wait_for_turn().await?;
    let masters = job.backups.masters().writing();
    let existing = match &job.backups.state.record().unfinished_restore {
        _ if request.replace => Existing::Replace,
        Some(sha256) if *sha256 == contents.sha256 => Existing::Keep,
        _ => Existing::Refuse,
    };
    let dumps = Dumps::new(job, &masters, &contents)?;

    job.phase("checking");
    let unchanged = |fault| Fault::Fatal(format!("{fault}. Nothing was changed"));
    let check = Check::begin(&masters, existing).await.map_err(unchanged)?;
    let checks = (0..contents.files.len()).map(|index| {
        let (dumps, check) = (&dumps, &check);
        async move { check.add(&*dumps.open(index).await?).await }
    });
    try_join_all(checks).await.map_err(unchanged)?;
    let findings = check.conclude().await.map_err(unchanged)?;
    let function_libraries = findings.libraries.len() as u64;
    if request.dry_run {
        return Ok(json!(Restored { function_libraries, ..findings.expected }));
    }

    job.phase("restoring");
    job.report(|progress| progress.keys_total = findings.expected.keys + findings.expected.kept_keys);
    let mark = |sha256: Option<String>| {
        job.commit(move |record: &mut Record| {
            record.unfinished_restore = sha256;
            Ok(())
        })
    };
    mark((existing != Existing::Replace).then(|| contents.sha256.clone())).await.map_err(unchanged)?;
    let writing = write_all(&dumps, Writer::new(job, request, existing), &findings.libraries);
    let restored = confirmed(job, &masters, writing).await.map_err(|fault| {
        Fault::Fatal(format!("{fault}. Some keys may have been written; run the same command again"))
    })?;
    mark(None).await?;
    Ok(json!(Restored { function_libraries, ..restored }))
}

async fn write_all(dumps: &Dumps<'_>, writer: Writer<'_>, libraries: &Libraries) -> Result<Restored, Fault> {
    for shard in &dumps.masters.topology.shards {
        let mut link = dumps.masters.link(shard.id).await?;
        for (name, code) in libraries {
            functions::load(&mut link, name, code).await?;
        }
    }
    let writer = &writer;
    // Backwards, since the last file is still loaded.
    let writes = (0..dumps.len()).rev().map(|index| async move {
        Ok::<_, Fault>(writer.write(&*dumps.open(index).await?).await?.then_some(index))
    });
    for index in try_join_all(writes).await?.into_iter().flatten() {
        writer.write_misplaced(&*dumps.open(index).await?).await?;
    }
    Ok(writer.restored())
}

/// Runs `writing`, and fails unless the masters and their replicas still have all that it wrote.
async fn confirmed<T>(
    job: &Job,
    masters: &Masters,
    writing: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let ids = || masters.topology.shards.iter().map(|shard| shard.id);
    // What a dead leader has sent may still be on its way.
    try_join_all(ids().map(|id| kill_writers(masters, id))).await?;
    let before = ids().map(|id| async move { evicted_keys(&mut masters.link(id).await?).await });
    let before = try_join_all(before).await?;
    let written = writing.await?;

    job.phase("waiting for replicas");
    let confirming = ids().zip(before).map(|(id, evicted)| async move {
        let (mut link, mut replicas) = (masters.link(id).await?, Replicas::default());
        if evicted_keys(&mut link).await? != evicted {
            let what = "evicted keys, and so perhaps some that were restored; raise its maxmemory";
            return Err(Fault::Fatal(about(link.shard(), what)));
        }
        loop {
            // A replica that stays behind is marked as such in time, and then no longer waited for.
            replicas.refresh(&masters.hub, &job.backups.health, id);
            if replicas.catch_up(&masters.dialer, &mut link, MAX_LAG).await? {
                return Ok(());
            }
        }
    });
    try_join_all(confirming).await?;
    MasterEpochs::of(&masters.topology, ids()).check(&job.backups.state.record())?;
    Ok(written)
}
