//! Copies an image onto a volume. Its holes and its zeros become holes.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use jbod_array::pages::{CHUNK, is_blank, is_zero};
use jbod_array::{PAGE, Progress};
use jbod_device::{Address, Device, Extent};

use super::image::{DEPTH, Image, Result, TransferError, Way};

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
/// is standard input. A file that is known to be too large is refused before anything is written,
/// and so is a device that is not blank, if there is a `may_overwrite` and it does not agree.
pub async fn import(
    device: &Device,
    path: &Path,
    may_overwrite: Option<impl AsyncFnOnce() -> bool>,
    watcher: impl Fn(Progress),
) -> Result<u64> {
    let (way, name) = (Way::In, path.to_owned());
    let is_standard = way.is_standard(path);
    let open = move || match is_standard {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(name),
    };
    let file = Arc::new(way.run(path, open).await?);
    let image = Image { file, path, way };
    let measure = move |mut file: &File| match file.metadata()?.is_dir() {
        true => Err(io::ErrorKind::IsADirectory.into()),
        false if is_standard => Ok(None),
        // Pipes cannot seek, and character devices claim to be empty.
        false => Ok(file.seek(SeekFrom::End(0)).ok().filter(|&len| len > 0)),
    };
    let len = image.run(measure).await?;
    let fits = |end: u64| match end <= device.size() {
        true => Ok(()),
        false => Err(TransferError::DoesNotFit {
            what: if is_standard {
                "the input".into()
            } else {
                path.display().to_string()
            },
            volume: device.to_string(),
            size: device.size(),
            advice: "import it into a larger volume",
        }),
    };
    fits(len.unwrap_or(0))?;
    if let Some(may_overwrite) = may_overwrite
        && !is_blank(&**device).await?
        && !may_overwrite().await
    {
        let volume = device.to_string();
        return Err(TransferError::Declined { volume });
    }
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
        Ok::<_, TransferError>(extent.len)
    });
    let total = len.unwrap_or(device.size());
    let count = async |done: u64, more: u64| {
        let done = done + more;
        watcher(Progress::new(done, total));
        Ok(done)
    };
    let written = writes
        .try_buffer_unordered(DEPTH)
        .try_fold(0, count)
        .await?;
    device.flush().await?;
    Ok(written)
}
