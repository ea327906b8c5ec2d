//! Copies a volume into an image. Holes stay holes, and a file is replaced only by a whole image.

use std::fs::{self, File};
use std::io::ErrorKind::{InvalidInput, Unsupported};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_array::pages::{CHUNK, extent, is_blank, is_zero, next_chunk};
use jbod_array::{PAGE, Progress};
use jbod_device::{Address, Device, Error, closing};

use super::image::{DEPTH, Image, Result, TransferError, Way};
use crate::site::{Site, WriterState};
use crate::{Options, VolumeName, open};

/// Writes the first `length` bytes of a volume, or all, to a file, and returns how many that is.
///
/// The path `-` is standard output. A regular file is sparse and private, and appears or is
/// replaced only once it is complete and durable. It takes no lease, and without `force` it fails
/// if the volume has a writer at the start or gets one before the end. In a pool it keeps writers
/// off instead.
pub async fn export(
    name: &VolumeName,
    path: &Path,
    length: Option<u64>,
    force: bool,
    options: &Options,
    watcher: impl Fn(Progress),
) -> Result<u64> {
    let options = Options {
        read_only: true,
        shared_lease: options.shared_lease || (name.pool().is_some() && !force),
        ..options.clone()
    };
    let device = match open(name, &options).await {
        Err(Error::Busy {
            device: volume,
            holder: writer,
        }) if name.pool().is_some() && volume == name.to_string() => {
            return Err(TransferError::InUse { volume, writer });
        }
        opened => opened?.device,
    };
    let exported = export_open(&device, name, path, (length, force), &options, watcher).await;
    match name.pool() {
        Some(_) => closing(&device, exported).await,
        None => exported,
    }
}

/// A volume without a size ends with its data. One whose data lies far apart has no useful image.
async fn natural_length(device: &Device) -> Result<u64> {
    const MOST_ZEROS: u64 = 1 << 40;
    let (size, mut end, mut zeros) = (device.size(), 0, 0);
    if size != jbod_pool::UNLIMITED_SIZE || !device.is_copy_on_write() {
        return Ok(size);
    }
    while let Some(chunk) = device.next_data(extent(&(end..size))).await? {
        (zeros, end) = (zeros + chunk.start.0 - end, chunk.end().0);
        if zeros > MOST_ZEROS {
            let volume = device.to_string();
            return Err(TransferError::Boundless { volume });
        }
    }
    Ok(end)
}

async fn export_open(
    device: &Device,
    name: &VolumeName,
    path: &Path,
    (length, force): (Option<u64>, bool),
    options: &Options,
    watcher: impl Fn(Progress),
) -> Result<u64> {
    let (watched, volume) = (name.members().iter().filter(|_| !force), name.to_string());
    let before = writer_states(watched.map(|member| Site::new(member, options))).await;
    if let Some(writer) = before.iter().find_map(|(_, found)| found.writer.clone()) {
        return Err(TransferError::InUse { volume, writer });
    }
    let total = match length {
        Some(length) => length,
        None => natural_length(device).await?,
    };
    if total > device.size() {
        return Err(TransferError::DoesNotFit {
            what: format!("a length of {total} bytes"),
            volume,
            size: device.size(),
            advice: "leave --length out to export it all",
        });
    }
    let (way, target) = (Way::Out, path.to_owned());
    let is_backup = |old: fs::Metadata| old.is_file() && old.len() > 0;
    if !way.is_standard(path)
        && fs::metadata(path).is_ok_and(is_backup)
        && is_blank(&**device).await?
    {
        let file = path.display().to_string();
        return Err(TransferError::BlankOverImage { volume, file });
    }

    let (draft, file) = way.run(path, move || begin(&target)).await?;
    let file = Arc::new(file);
    let image = Image { file, path, way };
    copy(device, total, &image, draft.is_some(), watcher).await?;
    for (site, then) in before {
        if site.writer_state().await.is_some_and(|now| now != then) {
            return Err(TransferError::Disturbed { volume });
        }
    }
    if let Some(draft) = draft {
        way.run(path, move || draft.finish()).await?;
    }
    Ok(total)
}

/// Each member that answers, with its answer.
async fn writer_states(sites: impl Iterator<Item = Site>) -> Vec<(Site, WriterState)> {
    let ask = async |site: Site| {
        site.writer_state()
            .await
            .map(|writer_state| (site, writer_state))
    };
    let answers = join_all(sites.map(ask)).await;
    answers.into_iter().flatten().collect()
}

/// Opens what is to be written: a draft for a regular file, and anything else as it is.
fn begin(path: &Path) -> io::Result<(Option<Draft>, File)> {
    if Way::Out.is_standard(path) {
        Ok((None, io::stdout().as_fd().try_clone_to_owned()?.into()))
    } else if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        Ok((None, File::options().write(true).open(path)?))
    } else {
        Draft::begin(path).map(|(draft, file)| (Some(draft), file))
    }
}

/// Makes the image the device's first `total` bytes, durably.
async fn copy(
    device: &Device,
    total: u64,
    image: &Image<'_>,
    is_sparse: bool,
    watcher: impl Fn(Progress),
) -> Result<()> {
    let chunks = stream::try_unfold(0, async |at: u64| {
        let chunk = next_chunk(&**device, at..total).await?;
        Ok::<_, TransferError>(chunk.map(|chunk| (chunk.clone(), chunk.end)))
    });
    // As tasks, reads go on while this one waits for the file, however slow its reader is.
    let reads = chunks.map_ok(|chunk| {
        let (device, len) = (device.clone(), (chunk.end - chunk.start) as usize);
        let read = tokio::spawn(async move { device.read(Address(chunk.start), len).await });
        async move {
            let bytes = read
                .await
                .map_err(|error| image.way.failure(image.path, io::Error::other(error)))?;
            Ok((chunk.start, bytes?))
        }
    });
    let mut reads = std::pin::pin!(reads.try_buffered(DEPTH));
    let mut done = 0;
    while let Some((at, bytes)) = reads.next().await.transpose()? {
        let (gap, end) = (at - done, at + bytes.len() as u64);
        let write = move |mut file: &File| match is_sparse {
            true => write_sparsely(file, at, &bytes),
            false => write_zeros(file, gap).and_then(|()| file.write_all(&bytes)),
        };
        image.run(write).await?;
        done = end;
        watcher(Progress::new(done, total));
    }
    let finish = move |file: &File| match is_sparse {
        true => file.set_len(total).and_then(|()| file.sync_all()),
        false => write_zeros(file, total - done).and_then(|()| match file.sync_all() {
            // Pipes and terminals have nothing to make durable.
            Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(()),
            other => other,
        }),
    };
    image.run(finish).await
}

fn write_zeros(mut file: &File, len: u64) -> io::Result<()> {
    let zeros = vec![0; len.min(CHUNK) as usize];
    let mut starts = (0..len).step_by(CHUNK as usize);
    starts.try_for_each(|at| file.write_all(&zeros[..(len - at).min(CHUNK) as usize]))
}

/// Writes only the pages that hold something.
fn write_sparsely(file: &File, mut at: u64, bytes: &[u8]) -> io::Result<()> {
    let (pages, start): (Vec<_>, _) = (bytes.chunks(PAGE as usize).collect(), at);
    for run in pages.chunk_by(|a, b| is_zero(a) == is_zero(b)) {
        let len: usize = run.iter().map(|page| page.len()).sum();
        if !is_zero(run[0]) {
            file.write_all_at(&bytes[(at - start) as usize..][..len], at)?;
        }
        at += len as u64;
    }
    Ok(())
}

/// A file that takes another's place when it is complete, and is removed if it never is.
struct Draft {
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    fn begin(target: &Path) -> io::Result<(Self, File)> {
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.into());
        let mut path = target.clone().into_os_string();
        path.push(format!(".{:08x}.partial", fastrand::u32(..)));
        // An image shows everybody's files, whatever their modes.
        let mut options = File::options();
        let file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path)?;
        let path = path.into();
        Ok((Self { path, target }, file))
    }

    /// The file must be durable by now.
    fn finish(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target)?;
        let parent = self.target.parent().filter(|p| !p.as_os_str().is_empty());
        File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
