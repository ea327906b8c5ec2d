//! The application of the docker-compose run: it writes files whose every byte follows from their
//! number, and checks them. It uses only `std`, so that `rustc` alone can build it for the image.
//!
//! - `mkdir MOUNT NAME`: makes a directory, which the other commands take for a mount.
//! - `write MOUNT`: writes, fsyncs and reads back files until told to stop, then prints how many.
//! - `await MOUNT N`: returns when N more have been written.
//! - `stop`: tells the writer to stop.
//! - `verify MOUNT N`: requires exactly the first N files.
//! - `delete MOUNT N`: removes file N.
//! - `restore MOUNT SNAPSHOT N`: copies it back from that snapshot.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, thread};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Exists once the writer is to stop, or has.
const STOP: &str = "/checked_files.stop";
const PAUSE: Duration = Duration::from_millis(20);

/// Up to 256 KiB that no other number gives.
fn content(number: u64) -> Vec<u8> {
    let mut state = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let len = (state >> 46) as usize;
    let words = std::iter::repeat_with(|| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state.to_le_bytes()
    });
    words.flatten().take(len).collect()
}

/// Waits for the mount, and returns the directory of the files on it.
fn directory(mount: &str) -> Result<PathBuf> {
    let outside = fs::metadata("/")?.dev();
    while !fs::metadata(mount).is_ok_and(|found| found.dev() != outside) {
        thread::sleep(PAUSE);
    }
    Ok(Path::new(mount).join("files"))
}

fn count(directory: &Path) -> u64 {
    fs::read_dir(directory).map_or(0, |entries| entries.count() as u64)
}

fn check(directory: &Path, number: u64) -> Result<()> {
    match fs::read(directory.join(number.to_string()))? == content(number) {
        true => Ok(()),
        false => Err(format!("file {number} has the wrong content").into()),
    }
}

fn write(directory: &Path) -> Result<()> {
    fs::create_dir(directory)?;
    let (mut number, mut longest) = (0, Duration::ZERO);
    while !Path::new(STOP).exists() {
        let (bytes, start) = (content(number), Instant::now());
        let mut file = File::create_new(directory.join(number.to_string()))?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        check(directory, number / 2)?;
        longest = longest.max(start.elapsed());
        number += 1;
        thread::sleep(PAUSE);
    }
    eprintln!("wrote {number} files without an error; the slowest took {longest:.1?}");
    println!("{number}");
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match *arguments.iter().map(String::as_str).collect::<Vec<_>>() {
        ["mkdir", mount, name] => Ok(fs::create_dir(directory(mount)?.with_file_name(name))?),
        ["write", mount] => {
            let result = write(&directory(mount)?);
            fs::write(STOP, "")?;
            result
        }
        ["await", mount, more] => {
            let directory = directory(mount)?;
            let goal = count(&directory) + more.parse::<u64>()?;
            while count(&directory) < goal {
                if Path::new(STOP).exists() {
                    return Err("the writer has stopped".into());
                }
                thread::sleep(10 * PAUSE);
            }
            Ok(())
        }
        ["stop"] => Ok(fs::write(STOP, "")?),
        ["verify", mount, expected] => {
            let (directory, expected) = (directory(mount)?, expected.parse()?);
            match count(&directory) {
                found if found == expected => (0..found).try_for_each(|n| check(&directory, n)),
                found => Err(format!("there are {found} files, not {expected}").into()),
            }
        }
        ["delete", mount, number] => Ok(fs::remove_file(directory(mount)?.join(number))?),
        ["restore", mount, snapshot, number] => {
            let past = directory(&format!("{mount}/.snapshots/{snapshot}"))?;
            fs::copy(past.join(number), directory(mount)?.join(number))?;
            Ok(())
        }
        _ => Err("usage: checked_files mkdir|write|await|stop|verify|delete|restore ...".into()),
    }
}
