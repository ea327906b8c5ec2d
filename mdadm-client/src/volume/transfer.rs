//! Copies between a volume and an image file. Holes stay holes in both directions.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::spawn_blocking;

use crate::array::pages::{CHUNK, is_blank, is_zero, next_chunk};
use crate::array::{ArrayError, PAGE, Progress};
use crate::{Address, Device, Error, Extent, Result};

/// How many chunks are on their way at once.
const DEPTH: usize = 8;
/// Stands for standard input or output.
const STANDARD: &str = "-";

/// An open image, whose failures carry its name.
#[derive(Clone)]
struct Image {
    file: Arc<File>,
    path: Arc<Path>,
}

fn failure(path: &Path, cause: io::Error) -> Error {
    Error::Io {
        device: path.display().to_string(),
        cause: Arc::new(cause),
    }
}

impl Image {
    fn new(path: &Path, file: io::Result<File>) -> Result<Self> {
        Ok(Self {
            file: Arc::new(file.map_err(|cause| failure(path, cause))?),
            path: path.into(),
        })
    }

    async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let file = self.file.clone();
        let result = spawn_blocking(move || call(&file)).await;
        let result = result.unwrap_or_else(|error| Err(io::Error::other(error)));
        result.map_err(|cause| failure(&self.path, cause))
    }
}

enum Piece {
    Data(Bytes),
    Zeros(u64),
}

impl Piece {
    fn len(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(len) => *len,
        }
    }
}

/// The next piece of an image, which is empty at its end.
fn read_piece(mut file: &File, at: u64, len: Option<u64>) -> io::Result<Piece> {
    if let Some(len) = len {
        let data = match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(at)) {
            Ok(data) => data / PAGE * PAGE,
            Err(rustix::io::Errno::NXIO) => len,
            Err(_) => at,
        };
        if data > at {
            return Ok(Piece::Zeros(data - at));
        }
        file.seek(SeekFrom::Start(at))?;
    }
    let mut bytes = Vec::with_capacity(CHUNK as usize);
    file.take(CHUNK).read_to_end(&mut bytes)?;
    Ok(match is_zero(&bytes) {
        true => Piece::Zeros(bytes.len() as u64),
        false => Piece::Data(bytes.into()),
    })
}

/// Writes a file to the device from address 0, flushes, and returns the file's length. The path `-`
/// is standard input. A file that is known to be too large is refused before anything is written.
pub async fn import(device: &Device, path: &Path, watcher: impl Fn(Progress)) -> Result<u64> {
    let is_standard = path == Path::new(STANDARD);
    let image = match is_standard {
        true => Image::new(
            path,
            io::stdin().as_fd().try_clone_to_owned().map(File::from),
        )?,
        false => Image::new(path, File::open(path))?,
    };
    let measure = move |mut file: &File| match file.metadata()?.is_dir() {
        true => Err(io::Error::other("it is a directory; name an image file")),
        false if is_standard => Ok(None),
        // Pipes cannot seek, and character devices claim to be empty.
        false => Ok(file.seek(SeekFrom::End(0)).ok().filter(|&len| len > 0)),
    };
    let len = image.run(measure).await?;
    let fits = |end: u64| match end <= device.size() {
        true => Ok(()),
        false => Err(Error::from(ArrayError::DoesNotFit {
            what: if is_standard {
                "the input".into()
            } else {
                path.display().to_string()
            },
            volume: device.to_string(),
            size: device.size(),
            advice: "import it into a larger volume",
        })),
    };
    fits(len.unwrap_or(0))?;
    let pieces = stream::try_unfold(0, async |at: u64| {
        let piece = image.run(move |file| read_piece(file, at, len)).await?;
        let end = at + piece.len();
        fits(end)?;
        Ok((end > at).then_some(((at, piece), end)))
    });
    let writes = pieces.map_ok(async |(at, piece): (u64, Piece)| {
        let extent = Extent::new(Address(at), piece.len());
        match piece {
            Piece::Data(bytes) => device.write(extent.start, bytes).await?,
            Piece::Zeros(_) => device.discard(extent).await?,
        }
        Ok::<_, Error>(extent.len)
    });
    let total = len.unwrap_or(device.size());
    let count = async |done: u64, more: u64| {
        let done = done + more;
        watcher(Progress { done, total });
        Ok(done)
    };
    let written = writes
        .try_buffer_unordered(DEPTH)
        .try_fold(0, count)
        .await?;
    device.flush().await?;
    Ok(written)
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

    fn finish(self, file: &File, len: u64) -> io::Result<()> {
        file.set_len(len)?;
        file.sync_all()?;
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

/// Writes the first `length` bytes of the device, or all, to a file, and returns how many that is.
///
/// The path `-` is standard output. A regular file is sparse and private, and appears or is
/// replaced only once it is complete and durable.
pub async fn export(
    device: &Device,
    path: &Path,
    length: Option<u64>,
    watcher: impl Fn(Progress),
) -> Result<u64> {
    let total = length.unwrap_or(device.size());
    if total > device.size() {
        return Err(Error::from(ArrayError::DoesNotFit {
            what: format!("a length of {total} bytes"),
            volume: device.to_string(),
            size: device.size(),
            advice: "leave --length out to export it all",
        }));
    }
    let holds_something = fs::metadata(path).is_ok_and(|old| old.is_file() && old.len() > 0);
    if holds_something && is_blank(&**device).await? {
        let (volume, file) = (device.to_string(), path.display().to_string());
        return Err(ArrayError::BlankOverImage { volume, file }.into());
    }
    let mut draft = None;
    let file = if path == Path::new(STANDARD) {
        io::stdout().as_fd().try_clone_to_owned().map(File::from)
    } else if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        File::options().write(true).open(path)
    } else {
        Draft::begin(path).map(|(begun, file)| (draft = Some(begun), file).1)
    };
    let (image, is_sparse) = (Image::new(path, file)?, draft.is_some());

    let chunks = stream::try_unfold(0, async |at: u64| {
        let chunk = next_chunk(&**device, at..total).await?;
        Ok::<_, Error>(chunk.map(|chunk| (chunk.clone(), chunk.end)))
    });
    // As tasks, reads go on while this one waits for the file, however slow its reader is.
    let reads = chunks.map_ok(|chunk| {
        let (device, len) = (device.clone(), (chunk.end - chunk.start) as usize);
        let read = tokio::spawn(async move { device.read(Address(chunk.start), len).await });
        async move {
            let bytes = read
                .await
                .map_err(|error| failure(path, io::Error::other(error)))?;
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
        watcher(Progress { done, total });
    }
    let finish = move |file: &File| match draft {
        Some(draft) => draft.finish(file, total),
        None => write_zeros(file, total - done).and_then(|()| match file.sync_all() {
            // Pipes and terminals have nothing to make durable.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            other => other,
        }),
    };
    image.run(finish).await.map(|()| total)
}
