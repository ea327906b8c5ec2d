//! The block accesses in a tester trace, or in a list of block numbers.

use std::path::Path;

use anyhow::{Context, Result};
use mdadm_client::tester::{Lines, Step};

#[derive(Clone, Copy)]
pub enum Event {
    /// One reference to the block with this number.
    Access(u64),
    /// The cache is emptied, as `tester` empties its own.
    Mount,
}

/// Streams the events of a trace. Its first line tells which kind it is.
pub fn read(path: &Path, mut emit: impl FnMut(Event)) -> Result<()> {
    let mut is_list = None;
    for line in Lines::open(path)? {
        let line = line?;
        if *is_list.get_or_insert_with(|| !line.text.starts_with(char::is_alphabetic)) {
            let block = line.text.parse().ok();
            let advice = || format!("{line}: not a block number; give one whole number a line");
            emit(Event::Access(block.with_context(advice)?));
            continue;
        }
        match line.step()? {
            Step::Mount => emit(Event::Mount),
            Step::Read { at, len } | Step::Write { at, len, .. } => {
                line.blocks(at, len)?.map(Event::Access).for_each(&mut emit);
            }
            _ => {}
        }
    }
    Ok(())
}
