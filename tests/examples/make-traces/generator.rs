//! Seeded traces, with the output that each must print. That output comes from a flat array of
//! bytes: the client has no part in it.

use fastrand::Rng;
use jbod_protocol::classic::{BLOCK_SIZE, BlockId, DEVICE_SIZE, DiskId, signature, signature_text};

const MAX_TRANSFER: usize = 1024;

struct Trace {
    random: Rng,
    text: String,
    device: Vec<u8>,
}

impl Trace {
    fn read(&mut self, at: usize, len: usize) {
        self.text += &format!("READ {at} {len} 0\n");
    }

    fn write(&mut self, at: usize, len: usize) {
        let byte = self.random.u8(1..);
        self.text += &format!("WRITE {at} {len} {byte}\n");
        self.device[at..at + len].fill(byte);
    }

    fn signatures(&self) -> Vec<u8> {
        let mut output = Vec::new();
        for disk in DiskId::all() {
            for block in BlockId::all() {
                let rest = &self.device[disk.address_of(block) as usize..];
                let content = rest.first_chunk().expect("the block is inside the device");
                output.extend(signature_text(&signature(disk, block, content)));
            }
        }
        output
    }
}

/// Whole blocks: short runs of them, each read back.
fn simple(trace: &mut Trace) {
    let last = DEVICE_SIZE - BLOCK_SIZE;
    trace.write(0, BLOCK_SIZE);
    for _ in 0..150 {
        let start = trace.random.usize(..DEVICE_SIZE / BLOCK_SIZE) * BLOCK_SIZE;
        let blocks = trace.random.usize(1..=6);
        for at in (start..=last).step_by(BLOCK_SIZE).take(blocks) {
            trace.write(at, BLOCK_SIZE);
        }
        trace.read(start, BLOCK_SIZE);
    }
    trace.write(last, BLOCK_SIZE);
}

/// One pass from the first byte to the last, in writes of any length, now and then looking back.
fn linear(trace: &mut Trace) {
    let mut at = 0;
    while at < DEVICE_SIZE {
        let len = trace.random.usize(1..=MAX_TRANSFER).min(DEVICE_SIZE - at);
        trace.write(at, len);
        if trace.random.u8(..4) == 0 {
            let back = trace.random.usize(..8 * MAX_TRANSFER);
            trace.read(at.saturating_sub(back), len);
        }
        at += len;
    }
}

/// Reads and writes of any length at any address, half of them in a hot eighth of the device.
fn random(trace: &mut Trace) {
    for _ in 0..15_000 {
        let len = trace.random.usize(..=MAX_TRANSFER);
        let at = if trace.random.bool() {
            DEVICE_SIZE / 3 + trace.random.usize(..DEVICE_SIZE / 8)
        } else {
            trace.random.usize(..=DEVICE_SIZE - len)
        };
        if trace.random.bool() {
            trace.read(at, len);
        } else {
            trace.write(at, len);
        }
    }
}

/// Writes of any length behind one grant, as the traces of editions D, E and F have it.
fn permit(trace: &mut Trace) {
    trace.text += "WRITE_PERMIT\n";
    scatter(trace, 400, true);
}

/// Spells of writing and of reading alone. It unmounts with the permit revoked.
fn revoke(trace: &mut Trace) {
    for _ in 0..20 {
        trace.text += "WRITE_PERMIT\n";
        scatter(trace, 15, true);
        trace.text += "WRITE_PERMIT_REVOKE\n";
        scatter(trace, 5, false);
    }
}

/// Reads at any address, each after a write there if `writes`.
fn scatter(trace: &mut Trace, count: usize, writes: bool) {
    for _ in 0..count {
        let len = trace.random.usize(1..=MAX_TRANSFER);
        let at = trace.random.usize(..=DEVICE_SIZE - len);
        if writes {
            trace.write(at, len);
        }
        trace.read(at, len);
    }
}

/// The name and the content of each file.
pub fn files() -> Vec<(String, Vec<u8>)> {
    let kinds: [(_, fn(&mut Trace)); 5] = [
        ("simple", simple),
        ("linear", linear),
        ("random", random),
        ("permit", permit),
        ("revoke", revoke),
    ];
    let mut files = Vec::new();
    for (seed, (name, fill)) in (1..).zip(kinds) {
        let mut trace = Trace {
            random: Rng::with_seed(seed),
            text: "MOUNT\n".to_owned(),
            device: vec![0; DEVICE_SIZE],
        };
        fill(&mut trace);
        trace.text += "SIGNALL\nUNMOUNT\n";
        files.push((format!("{name}-expected-output"), trace.signatures()));
        files.push((format!("{name}-input"), trace.text.into_bytes()));
    }
    files
}
