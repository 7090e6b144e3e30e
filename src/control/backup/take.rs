//! Takes a backup: readies every shard, holds them all for one moment, then has the files written.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::fork::{self, Fork};
use super::job::{Backups, Job};
use super::journal_cleanup::JournalCleanup;
use super::manifest::{Checksum, Manifest, Part};
use super::mirror::Mirror;
use super::protocol::Call;
use super::request::{BackupPlan, BackupRequest, Method, Origin};
use crate::control::copy::epochs::MasterEpochs;
use crate::control::copy::fault::Fault;
use crate::control::copy::hold::longest_hold;
use crate::control::copy::masters::Masters;
use crate::control::copy::rate_limit::RateLimit;
use crate::control::copy::source::wait_for_others;
use crate::control::error::ControlError;
use crate::control::state::export::TopologyDocument;
use crate::store::{HoldOfAll, Record};
use crate::topology::{Shard, Topology};

/// The pause doubles with each attempt, so that together they outlast a failover.
const ATTEMPTS: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Later attempts use the masters, in case the replicas were to blame.
const ATTEMPTS_WITH_REPLICAS: u32 = 2;
/// For the requests that are under way to end. Later ones wait meanwhile, so the first attempt gives up soon.
/// Each further one waits this much longer, or steady slow requests would rule out any backup.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
const SAVING_POLL: Duration = Duration::from_millis(200);

pub async fn plan(backups: &Backups, request: &BackupRequest) -> Result<BackupPlan, Fault> {
    require_new_proxies(backups)?;
    let masters = &backups.masters();
    let origins = masters.topology.shards.iter().map(|shard| async move {
        let mut origin = choose_method(masters, shard, request).await?;
        if origin.method == Method::Fork
            && let Some(fork) = Fork::prepare(backups, masters, shard, true).await?
        {
            origin.node = fork.node.to_string();
        }
        Ok::<_, Fault>(origin)
    });
    Ok(BackupPlan { shards: try_join_all(origins).await? })
}

/// The shard's master, and the method that it allows.
async fn choose_method(masters: &Masters, shard: &Shard, request: &BackupRequest) -> Result<Origin, Fault> {
    // A node writes a snapshot at its own pace.
    let may_fork = !request.no_fork && request.max_keys_per_second.is_none();
    let method =
        if may_fork && fork::is_allowed(masters, shard).await? { Method::Fork } else { Method::Copy };
    Ok(Origin::of(shard, &shard.master, method, &masters.link(shard.id).await?.info("default").await?))
}

pub async fn run(job: &Job, request: &BackupRequest) -> Result<Value, Fault> {
    let mut failures = 0;
    let (moment, manifest) = loop {
        job.wait_for_turn().await?;
        match attempt(job, request, failures).await {
            Err(Fault::Transient(reason) | Fault::Suspect(reason)) if failures + 1 < ATTEMPTS => {
                let message = format!("operation {} starts over: {reason}", job.id);
                job.backups.hub.events.warn("backup", None, message);
                job.phase(&format!("starting over: {reason}"));
                sleep(FIRST_PAUSE * 2u32.pow(failures)).await;
                failures += 1;
            }
            outcome => break outcome?,
        }
    };
    let total = |of: fn(&Part) -> u64| manifest.files.iter().map(of).sum::<u64>();
    let result = json!({
        "taken": manifest.taken,
        "keys": total(|file| file.origin.keys),
        "bytes": total(|file| file.checksum.bytes),
    });
    job.agent.call::<()>(&Call::Seal { manifest: Box::new(manifest) }).await?;
    let seconds = moment.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let note = move |record: &mut Record| {
        record.last_backup = Some(seconds);
        Ok(())
    };
    let unnoted = |fault| Fault::Fatal(format!("the backup is whole, but its time was not stored: {fault}"));
    job.commit(note).await.map_err(unnoted)?;
    Ok(result)
}

async fn attempt(job: &Job, request: &BackupRequest, failures: u32) -> Result<(SystemTime, Manifest), Fault> {
    let (with_replicas, drain) = (failures < ATTEMPTS_WITH_REPLICAS, DRAIN_TIMEOUT * (failures + 1));
    job.phase("preparing");
    require_new_proxies(&job.backups)?;
    let masters = &job.backups.masters();
    let shards = &masters.topology.shards;
    let planned = try_join_all(shards.iter().map(|shard| choose_method(masters, shard, request))).await?;
    let total = planned.iter().map(|origin| origin.keys).sum();
    job.report(|progress| (progress.keys_done, progress.keys_total) = (0, total));
    let by = |method| {
        let shards = shards.iter().zip(&planned).filter(move |(_, origin)| origin.method == method);
        shards.map(|(shard, _)| shard).collect::<Vec<_>>()
    };
    let (forking, copied) = (by(Method::Fork), by(Method::Copy));

    let opening = copied.iter().map(|shard| async move {
        Mirror::open(job, masters, shard.id, &file_name(&masters.topology, &shard.name)).await
    });
    let mut mirrors = try_join_all(opening).await?;
    let mut forks = prepare(job, masters, request, &forking, &mut mirrors, with_replicas).await?;
    let (moment, origins) = hold(job, masters, drain, &mut forks, &mut mirrors).await?;
    // After the hold, which has raised the epoch and so outdated every earlier export.
    let record = job.backups.state.record();
    is_unchanged(&masters.topology, &record)?;
    let topology = TopologyDocument::of(&record);

    job.phase("writing");
    let (of_forks, of_mirrors) = origins.split_at(forks.len());
    let bytes = &AtomicU64::new(0);
    let part = |origin: &Origin, checksum| Part {
        name: file_name(&masters.topology, &origin.shard),
        checksum,
        origin: origin.clone(),
    };
    let receiving = forks.iter_mut().zip(of_forks).map(|(fork, origin)| async move {
        let checksum = receive(job, fork, file_name(&masters.topology, &origin.shard), bytes).await?;
        job.report(|progress| progress.keys_done += origin.keys);
        Ok(part(origin, checksum))
    });
    // This closes their change feeds, to which the nodes would go on sending every change.
    let servers: Vec<_> = mirrors.into_iter().map(|mirror| mirror.server).collect();
    let saving = servers.iter().zip(of_mirrors).map(|(server, origin)| async move {
        Ok::<_, Fault>(part(origin, job.agent.call(&Call::Save { server: server.number }).await?))
    });
    let (received, saved) = tokio::try_join!(try_join_all(receiving), try_join_all(saving))?;
    let mut files = [received, saved].concat();
    files.sort_by_key(|file| position(&masters.topology, &file.origin.shard));
    Ok((moment, Manifest::new(humantime::format_rfc3339_millis(moment).to_string(), files, topology)))
}

/// Does all that can be done before the hold.
async fn prepare(
    job: &Job,
    masters: &Masters,
    request: &BackupRequest,
    forking: &[&Shard],
    mirrors: &mut [Mirror],
    with_replicas: bool,
) -> Result<Vec<Fork>, Fault> {
    if !mirrors.is_empty() {
        job.phase("copying");
    }
    let (rate_limit, busy) = (&RateLimit::new(request.max_keys_per_second), &AtomicUsize::new(mirrors.len()));
    let copying = mirrors.iter_mut().map(|mirror| async move {
        mirror.copy(job, rate_limit).await?;
        wait_for_others(&mut mirror.source, busy).await
    });
    try_join_all(copying).await?;
    // A proxy that is silent is fenced now, and not while requests wait.
    job.settle().await?;
    loop {
        Mirror::catch_up(mirrors).await?;
        let preparing =
            forking.iter().map(|shard| Fork::prepare(&job.backups, masters, shard, with_replicas));
        let forks = try_join_all(preparing).await?;
        let Some(saving) = forks.iter().position(Option::is_none) else {
            Mirror::catch_up(mirrors).await?;
            return Ok(forks.into_iter().flatten().collect());
        };
        job.phase(&format!("waiting for {} to finish saving", forking[saving].master));
        sleep(SAVING_POLL).await;
    }
}

/// Fixes the backup's moment. The origins are those of `forks`, then those of `mirrors`.
async fn hold(
    job: &Job,
    masters: &Masters,
    drain: Duration,
    forks: &mut [Fork],
    mirrors: &mut [Mirror],
) -> Result<(SystemTime, Vec<Origin>), Fault> {
    let prepared_on = &*masters.topology;
    let ids = || prepared_on.shards.iter().map(|shard| shard.id);
    let with_journals = ids().filter(|_| prepared_on.cross_shard.is_atomic());
    let mut cleanups = try_join_all(with_journals.map(|id| JournalCleanup::open(masters, id))).await?;
    let heaviest = mirrors.iter().find_map(Mirror::heaviest_key);
    let (operation, limit, topology) = (job.id, longest_hold(&job.backups.hub), prepared_on.clone());
    let is_busy = || Fault::Transient("a request, such as a long script, did not end in time".to_owned());
    let paused =
        job.backups.settler.pause_cross_shard_within(drain.min(limit), ids()).await.ok_or_else(is_busy)?;
    // No proxy learns of the hold before now, so none ends it by itself before this.
    let deadline = Instant::now() + limit;
    let millis = limit.as_millis() as u64;
    let held = async {
        // Read before the commit. Its success proves that the fleet had not fenced this proxy, so the pause
        // was still in force.
        try_join_all(cleanups.iter_mut().map(JournalCleanup::find)).await?;
        job.commit(move |record| {
            is_unchanged(&topology, record).map_err(|fault| ControlError::Unavailable(fault.to_string()))?;
            record.holds.all = Some(HoldOfAll { operation, after_version: record.version, millis });
            Ok(())
        })
        .await?;
        let draining = async { timeout(drain, job.settle()).await.map_err(|_| is_busy())? };
        tokio::try_join!(draining, try_join_all(cleanups.iter_mut().map(JournalCleanup::remove)))?;
        require_new_proxies(&job.backups)?;
        let moment = SystemTime::now();
        let (forked, copied) = tokio::try_join!(
            try_join_all(forks.iter_mut().map(Fork::start)),
            try_join_all(mirrors.iter_mut().map(Mirror::finish))
        )?;
        paused.check()?;
        Ok::<_, Fault>((moment, [forked, copied].concat()))
    };
    let outcome = timeout_at(deadline, held).await.ok().filter(|_| Instant::now() < deadline);
    let release = |record: &mut Record| {
        record.holds.all = None;
        Ok(())
    };
    job.commit(release).await?;
    outcome.unwrap_or_else(|| {
        let cause = heaviest.map_or("a node is slow".to_owned(), |key| {
            format!("too many streams or changing keys, such as {key}, have to be copied in it")
        });
        let limit = humantime::format_duration(limit);
        Err(Fault::Transient(format!("the moment of the backup took over {limit}; {cause}")))
    })
}

/// The first release would acknowledge the hold, and let its clients write on.
fn require_new_proxies(backups: &Backups) -> Result<(), Fault> {
    match backups.roster.fleet().peers.iter().find(|peer| peer.reads_format.is_none()) {
        Some(old) => {
            Err(Fault::Fatal(format!("the proxy at {} is too old for backups; upgrade it", old.admin)))
        }
        None => Ok(()),
    }
}

/// Fails unless the same masters still serve the same keys.
fn is_unchanged(topology: &Topology, record: &Record) -> Result<(), Fault> {
    if record.migration.is_some() || record.switch.is_some() || record.topology.moved_at != topology.moved_at
    {
        return Err(Fault::Transient("keys have moved between the shards".to_owned()));
    }
    if record.topology.cross_shard != topology.cross_shard {
        return Err(Fault::Transient("cross_shard was switched".to_owned()));
    }
    MasterEpochs::of(topology, topology.shards.iter().map(|shard| shard.id)).check(record)
}

/// `bytes` counts those of all files.
async fn receive(job: &Job, fork: &mut Fork, file: String, bytes: &AtomicU64) -> Result<Checksum, Fault> {
    let mut channel = job.agent.begin(&Call::Receive { file }).await?;
    let count = |more: usize| {
        let total = bytes.fetch_add(more as u64, Ordering::Relaxed) + more as u64;
        job.phase(&format!("writing, {} so far", ByteSize(total)));
    };
    fork.pass_on(&mut channel, count).await?;
    channel.answer().await
}

/// The number keeps apart names that differ only in case, which some file systems do not.
fn file_name(topology: &Topology, shard: &str) -> String {
    format!("{}-{}.rdb", position(topology, shard) + 1, shard.replace(':', "_"))
}

fn position(topology: &Topology, shard: &str) -> usize {
    topology.shards.iter().position(|own| own.name == shard).unwrap_or(0)
}
