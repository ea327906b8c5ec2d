//! A machine whose files can lose power, lose their process, run out of space or fail to sync.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use crate::Geometry;
use crate::error::Result;
use crate::file::{File, MemoryFile, Wait};
use crate::geometry::split;
use crate::store::header::Label;
use crate::store::live::CacheId;
use crate::store::pages::{PAGE, pages_of};
use crate::store::{Files, Store};

pub(super) const SECTOR: u64 = 512;
/// The files, by their order.
pub(super) const SUMS: usize = 2;
pub(super) const DATA: usize = 3;

#[derive(Default)]
pub(super) struct Image {
    pub(super) cached: MemoryFile,
    durable: MemoryFile,
    /// Every value that a sector has had since the last sync.
    unsynced: Vec<(u64, Vec<u8>)>,
    allocated: BTreeSet<u64>,
    /// A page that cannot be read until it is written.
    pub(super) bad_page: Option<u64>,
}

#[derive(Default)]
pub(super) struct Hardware {
    pub(super) images: Vec<Image>,
    /// The process dies after this many more steps: a step changes one page, or syncs.
    pub(super) steps_left: Option<u32>,
    /// The pages that can still be allocated.
    pub(super) free: Option<u64>,
    pub(super) fail_next_sync: bool,
    pub(super) syncs: u32,
    pub(super) bytes_read: u64,
    boots: u128,
}

#[derive(Clone)]
pub(super) struct Machine {
    label: Label,
    hardware: Arc<Mutex<Hardware>>,
}

impl Machine {
    pub(super) fn new(size: u64) -> Self {
        let label = Label::new(Geometry::new(1, size).unwrap());
        let machine = Self {
            label,
            hardware: Arc::default(),
        };
        let files = machine.files();
        files
            .header
            .write(0, &label.new_file())
            .and_then(|()| files.header.sync())
            .unwrap();
        files.live.write(0, &[0; PAGE as usize]).unwrap();
        machine
    }

    pub(super) fn hardware(&self) -> MutexGuard<'_, Hardware> {
        self.hardware.lock()
    }

    fn files(&self) -> Files {
        let (cache, mut opened) = (CacheId::new(self.hardware().boots + 1), 0);
        let stored = (self.hardware().images.first()).map(|header| Label::load(&header.cached));
        Files::with(stored.map_or(self.label, Result::unwrap), cache, || {
            opened += 1;
            let images = &mut self.hardware().images;
            images.resize_with(images.len().max(opened), Image::default);
            Box::new(Simulated {
                machine: self.clone(),
                index: opened - 1,
            })
        })
    }

    pub(super) fn open(&self) -> Result<Store> {
        Store::open(self.files())
    }

    /// Leaves each sector with any one of the values that it has had since its file's last sync.
    pub(super) fn cut_power(&self, random: &mut Rng) {
        let hardware = &mut *self.hardware();
        hardware.boots += 1;
        for image in &mut hardware.images {
            let survival = [0.0, 0.1, 0.5, 0.9, 1.0][random.usize(..5)];
            let unsynced = std::mem::take(&mut image.unsynced);
            for (at, value) in unsynced.iter().filter(|_| random.f64() < survival) {
                put(&image.durable, *at, value);
            }
            for (at, _) in unsynced {
                put(
                    &image.cached,
                    at,
                    &image.durable.read_vec(at..at + SECTOR).unwrap(),
                );
            }
        }
    }
}

fn put(file: &MemoryFile, at: u64, sector: &[u8]) {
    if *sector == [0; SECTOR as usize] {
        file.punch(at..at + SECTOR).unwrap();
    } else {
        file.write(at, sector).unwrap();
    }
}

struct Simulated {
    machine: Machine,
    index: usize,
}

impl Hardware {
    fn step(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.steps_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::Interrupted)?;
        }
        Ok(())
    }
}

impl Image {
    fn note_change(&mut self, range: Range<u64>) {
        for at in (range.start / SECTOR..range.end.div_ceil(SECTOR)).map(|sector| sector * SECTOR) {
            self.unsynced
                .push((at, self.cached.read_vec(at..at + SECTOR).unwrap()));
        }
    }
}

impl File for Simulated {
    fn read(&self, range: Range<u64>, into: &mut Vec<u8>, wait: Wait) -> io::Result<()> {
        let mut hardware = self.machine.hardware();
        hardware.bytes_read += range.end - range.start;
        if hardware.images[self.index]
            .bad_page
            .is_some_and(|page| pages_of(&range).contains(&page))
        {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        hardware.images[self.index].cached.read(range, into, wait)
    }

    fn write(&self, at: u64, data: &[u8]) -> io::Result<()> {
        let hardware = &mut *self.machine.hardware();
        for piece in split(at..at + data.len() as u64, PAGE) {
            hardware.step()?;
            let (image, page) = (&mut hardware.images[self.index], piece.start / PAGE);
            if let Some(free) = hardware
                .free
                .as_mut()
                .filter(|_| !image.allocated.contains(&page))
            {
                *free = free.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
            }
            image.allocated.insert(page);
            image.bad_page.take_if(|bad| *bad == page);
            let part = &data[(piece.start - at) as usize..(piece.end - at) as usize];
            image.cached.write(piece.start, part)?;
            image.note_change(piece);
        }
        Ok(())
    }

    fn punch(&self, mut range: Range<u64>) -> io::Result<()> {
        let hardware = &mut *self.machine.hardware();
        let whole = range.start.div_ceil(PAGE)..range.end / PAGE;
        while let Some(at) = hardware.images[self.index]
            .cached
            .seek_data(range.clone())?
        {
            hardware.step()?;
            let image = &mut hardware.images[self.index];
            range.start = range.end.min((at / PAGE + 1) * PAGE);
            image.cached.punch(at..range.start)?;
            image.note_change(at..range.start);
        }
        hardware.images[self.index]
            .allocated
            .retain(|page| !whole.contains(page));
        Ok(())
    }

    fn seek_data(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        self.machine.hardware().images[self.index]
            .cached
            .seek_data(range)
    }

    fn seek_hole(&self, range: Range<u64>) -> io::Result<u64> {
        self.machine.hardware().images[self.index]
            .cached
            .seek_hole(range)
    }

    fn sync(&self) -> io::Result<()> {
        let hardware = &mut *self.machine.hardware();
        hardware.step()?;
        hardware.syncs += 1;
        let image = &mut hardware.images[self.index];
        let unsynced = std::mem::take(&mut image.unsynced);
        // As on Linux: the writes are gone, and the next sync has nothing to report.
        let lost = std::mem::take(&mut hardware.fail_next_sync);
        for (at, value) in unsynced {
            if lost {
                put(&image.cached, at, &image.durable.read_vec(at..at + SECTOR)?);
            } else {
                put(&image.durable, at, &value);
            }
        }
        if lost {
            Err(io::Error::other("the disk failed"))
        } else {
            Ok(())
        }
    }
}
