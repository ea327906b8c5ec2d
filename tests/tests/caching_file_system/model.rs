//! The cache against a model of FBR.

use crate::*;

/// FBR as a plain list of path, block and count, the least recent first.
struct Model {
    blocks: Vec<(String, usize, u32)>,
    capacity: usize,
    old: usize,
    new: usize,
}

impl Model {
    fn refer(&mut self, path: &str, number: usize) {
        let is_it = |(name, block, _): &(String, usize, u32)| name == path && *block == number;
        let count = match self.blocks.iter().position(is_it) {
            Some(at) => u32::from(self.blocks.len() - at > self.new) + self.blocks.remove(at).2,
            None => 1,
        };
        if self.blocks.len() == self.capacity {
            let victim = (0..self.old).min_by_key(|&at| self.blocks[at].2).unwrap();
            self.blocks.remove(victim);
        }
        self.blocks.push((path.into(), number, count));
    }

    fn dump(&self) -> Vec<String> {
        let line =
            |(path, number, count): &(String, usize, u32)| format!("{path} {} {count}", number + 1);
        self.blocks.iter().map(line).collect()
    }
}

fn renamed(path: &str, from: &str, to: &str) -> String {
    match path.strip_prefix(from) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => format!("{to}{rest}"),
        _ => path.into(),
    }
}

#[test]
fn the_dump_equals_a_list_model_after_thousands_of_reads_and_renames() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut directories = ["a", "ab", "a/c"].map(String::from);
    let mut files: Vec<(String, Vec<u8>)> = (0..24)
        .map(|n| {
            let content = noise(n as u64, random.usize(..16 * block()));
            (format!("{}/f{n}", directories[n % 3]), content)
        })
        .collect();
    let sizes = Vec::from_iter(files.iter().map(|(path, content)| (&**path, content.len())));
    // In floating point, these sections would have 28 and 56 blocks.
    let Some(mount) = Classic::start(&sizes, ["100", "0.29", "0.57"]) else {
        return;
    };
    let mut model = Model {
        blocks: Vec::new(),
        capacity: 100,
        old: 29,
        new: 57,
    };
    for step in 1..=3000 {
        let (path, content) = &files[random.usize(..files.len())];
        let (from, to) = match random.u32(..1000) {
            0..3 => (path.clone(), files[random.usize(..files.len())].0.clone()),
            3..30 => {
                let directory = &directories[random.usize(..3)];
                (path.clone(), format!("{directory}/g{step}"))
            }
            30..45 => (directories[random.usize(..3)].clone(), format!("d{step}")),
            _ => {
                let offset = random.usize(..content.len() + block());
                let len = random.usize(1..3 * block());
                let within = offset.min(content.len())..content.len().min(offset + len);
                assert!(mount.read(path, offset, len) == content[within.clone()]);
                if !within.is_empty() {
                    let numbers = within.start / block()..within.end.div_ceil(block());
                    numbers.for_each(|number| model.refer(path, number));
                }
                (String::new(), String::new())
            }
        };
        if from != to {
            fs::rename(mount.path(&from), mount.path(&to)).unwrap();
            files.retain(|(path, _)| *path != to);
            model.blocks.retain(|(path, ..)| *path != to);
            let paths = files.iter_mut().map(|file| &mut file.0);
            let paths = paths.chain(model.blocks.iter_mut().map(|block| &mut block.0));
            for path in paths.chain(&mut directories) {
                *path = renamed(path, &from, &to);
            }
        }
        if step % 100 == 0 {
            assert_eq!(mount.dump(), model.dump(), "after step {step}");
        }
    }
    assert!(model.blocks.iter().any(|block| block.2 > 2));
}
