//! `jbodadm scrub` on a pool: checks all data and parity, and names the files that held what is lost.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use blockfs::Damage;
use jbod_cli::{complain, one_line, say};
use jbod_device::{Address, Device, Extent, closing};
use jbod_enclosure::format_size;
use jbod_pool::ScrubReport;
use jbod_pool_host::Access;
use jbod_volume::Options;
use jbod_volume::pool::SharedPool;
use serde::Serialize;

use super::{on_pool, with_progress};
use crate::scrub::{Args, JsonFile};

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    report: &'a ScrubReport,
    loss_accepted: bool,
    /// By volume or snapshot, for those whose file system could be asked.
    damaged_files: BTreeMap<&'a str, Vec<JsonFile>>,
}

/// What one volume or snapshot has lost.
#[derive(Default)]
struct Harm {
    runs: Vec<Extent>,
    damage: Option<Damage>,
}

pub async fn run(pool: &str, args: &Args, options: &Options) -> Result<()> {
    on_pool(pool, options, async |pool| {
        let report = with_progress(pool, "scrubbing", pool.scrub()).await?;
        let mut harms = BTreeMap::<&str, Harm>::new();
        for loss in &report.lost {
            let runs = &mut harms.entry(&loss.name).or_default().runs;
            runs.push(Extent::new(Address(loss.start), loss.len));
        }
        for (name, harm) in &mut harms {
            harm.damage = find_damage(pool, name, &harm.runs).await.ok();
        }
        // What an absent member holds may yet make up for the loss.
        let accepts = args.accept_loss && report.unchecked.is_empty();
        for (name, harm) in harms
            .iter()
            .filter(|(name, _)| accepts && !name.contains('@'))
        {
            give_up(pool, name, &harm.runs).await?;
        }
        match args.json {
            true => print_json(&report, accepts, &harms)?,
            false => print(pool, &report, &harms)?,
        }
        conclude(
            pool,
            &report,
            accepts,
            harms.keys().find(|name| name.contains('@')).copied(),
        )?;
        args.check(&report.unchecked)
    })
    .await
}

async fn find_damage(pool: &SharedPool, name: &str, runs: &[Extent]) -> Result<Damage> {
    let (volume, snapshot) = name
        .split_once('@')
        .map_or((name, None), |(it, at)| (it, Some(at)));
    let device: Device = pool.open(volume, snapshot, Access::Observe).await?;
    Ok(closing(&device, blockfs::find_damage(&device, Some(runs)).await).await?)
}

async fn give_up(pool: &SharedPool, name: &str, runs: &[Extent]) -> jbod_device::Result<()> {
    let device = pool.open_volume(name).await?;
    let discarding = async {
        for &run in runs {
            device.discard(run).await?;
        }
        Ok(())
    };
    closing(&device, discarding.await).await
}

fn print_json(
    report: &ScrubReport,
    loss_accepted: bool,
    harms: &BTreeMap<&str, Harm>,
) -> Result<()> {
    let files = |harm: &Harm| {
        Some(
            harm.damage
                .as_ref()?
                .files
                .iter()
                .map(JsonFile::from)
                .collect(),
        )
    };
    let damaged_files = harms
        .iter()
        .filter_map(|(&name, harm)| Some((name, files(harm)?)))
        .collect();
    Ok(say(serde_json::to_string_pretty(&Json {
        report,
        loss_accepted,
        damaged_files,
    })?)?)
}

fn print(pool: &SharedPool, report: &ScrubReport, harms: &BTreeMap<&str, Harm>) -> Result<()> {
    for member in &report.unchecked {
        say(format_args!("{member}: not checked, because it is away"))?;
    }
    for (name, Harm { runs, damage }) in harms {
        let size = format_size(runs.iter().map(|run| run.len).sum());
        say(format_args!(
            "{pool}/{name}: no good copy of {size}, from address {} on",
            runs[0].start
        ))?;
        for line in damage
            .iter()
            .flat_map(|it| &it.files)
            .flat_map(|file| file.describe())
        {
            say(one_line(line))?;
        }
        if damage.as_ref().is_some_and(|it| it.needs_repair) && !name.contains('@') {
            say(format_args!(
                "metadata is affected; unmount it, and run `cachefs fsck --repair {pool}/{name}`"
            ))?;
        }
    }
    let [checked, repaired, lost] = [
        report.checked_bytes,
        report.repaired_bytes,
        report.lost_bytes,
    ]
    .map(format_size);
    Ok(say(format_args!(
        "checked {checked}, repaired {repaired}, lost {lost}"
    ))?)
}

/// Fails if something still cannot be read. `snapshot` is one that has lost data.
fn conclude(
    pool: &SharedPool,
    report: &ScrubReport,
    accepted: bool,
    snapshot: Option<&str>,
) -> Result<()> {
    let size = format_size(report.lost_bytes);
    match (report.lost_bytes, report.unchecked.first(), snapshot) {
        (0, ..) => {}
        (_, Some(away), _) => {
            bail!(
                "{pool}: {size} cannot be read from the members that are here; bring {away} back, and scrub again"
            )
        }
        _ if !accepted => bail!(
            "{pool}: {size} are damaged beyond repair; restore or delete the files named, or give the bytes up with --accept-loss"
        ),
        (.., Some(snapshot)) => bail!(
            "{pool}: a snapshot cannot change, so {snapshot} still lacks data; copy out what you need, and `jbodadm destroy {pool}/{snapshot}`"
        ),
        (.., None) => complain(
            "jbodadm",
            format_args!(
                "{pool}: the runs named now read as zeros; scrub again to see that no more are left"
            ),
        ),
    }
    Ok(())
}
