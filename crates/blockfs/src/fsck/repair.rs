//! Mends what a survey found: first the branches, then the bitmaps, which makes the tree safe to
//! change, then its items, through the journal. The volume cannot be mounted meanwhile, and an
//! interrupted repair can be run again.

use jbod_device::Device;

use super::space::Usage;
use super::tree::Tree;
use super::{Fix, Survey};
use crate::engine::io::{self, Image};
use crate::engine::journal::Journal;
use crate::engine::{Engine, Need, Step, Txn};
use crate::format::Found;
use crate::layout::block::BlockNo;
use crate::layout::item::{Entry, Key};
use crate::layout::node::{CAPACITY, Node, SLOT};
use crate::layout::superblock::{Condition, Totals};
use crate::{Access, Error, FileSystem, Ino, Kind, NewNode, Part, Result};

const CHILDREN: usize = CAPACITY / (SLOT + size_of::<u64>());

/// Gives the empty journal of the repaired volume, which is still marked as under repair.
pub async fn repair(
    device: &Device,
    mut journal: Journal,
    mut survey: Survey,
    fixes: Vec<Fix>,
) -> Result<Journal> {
    journal.superblock_mut().epoch = io::random()?;
    journal.checkpoint(Condition::Repairing).await?;
    if survey.tree.damaged {
        let (root, nodes) = build_branches(&journal, survey.tree, &mut survey.usage)?;
        let totals = Totals {
            root,
            ..journal.totals()
        };
        install(&mut journal, &nodes, totals).await?;
    }
    let map = survey.usage.corrections(&journal).await?;
    let totals = Totals {
        root: journal.totals().root,
        free: survey.usage.free(),
        summaries: survey.usage.summaries(survey.totals.summaries),
        ..survey.totals
    };
    install(&mut journal, &map, totals).await?;

    let fs = FileSystem::start(Engine::new(journal, Access::ReadWrite)?);
    for fix in &fixes {
        match fs.engine.change(Need::Shrink, |txn| txn.mend(fix)).await {
            Ok(()) => {}
            Err(error @ (Error::Device(_) | Error::Stopped(_))) => return Err(error),
            // The next survey finds it again.
            Err(error) => tracing::debug!("a fault cannot be mended yet: {error}"),
        }
    }
    fs.engine.shut_down(Condition::Repairing).await?;
    let superblock = Found::first(device).await?.usable(device)?;
    Ok(Journal::new(device, device, superblock))
}

/// Makes `images` durable, and then the totals that depend on them.
async fn install(journal: &mut Journal, images: &[Image], totals: Totals) -> Result<()> {
    io::write_home(journal.device(), journal.superblock().identity.salt, images).await?;
    journal.device().flush().await?;
    journal.superblock_mut().totals = totals;
    Ok(journal.checkpoint(Condition::Repairing).await?)
}

/// New branches over the leaves, and their root. They overwrite old ones only on a full volume.
fn build_branches(
    journal: &Journal,
    mut tree: Tree,
    usage: &mut Usage,
) -> Result<(BlockNo, Vec<Image>)> {
    let mut from = Some(journal.superblock().identity.geometry.data.start);
    let mut images = Vec::new();
    let mut add = |node: Node| {
        from = from.and_then(|from| usage.allocate_from(from));
        let at = from.or_else(|| tree.branches.pop()).ok_or(Error::NoSpace)?;
        images.push(Image::new(at, 0, node.0));
        Result::<_>::Ok(at)
    };
    let mut nodes = std::mem::take(&mut tree.leaves);
    if nodes.is_empty() {
        nodes.push((Key::MIN, add(Node::build(0, []))?));
    }
    let mut level = 0;
    while nodes.len() > 1 {
        level += 1;
        let branch =
            |children: &[(Key, _)]| Ok((children[0].0, add(Node::branch(level, children))?));
        nodes = nodes.chunks(CHILDREN).map(branch).collect::<Result<_>>()?;
    }
    tree.branches.into_iter().for_each(|at| usage.release(at));
    Ok((nodes[0].1, images))
}

impl Txn<'_> {
    fn mend(&mut self, fix: &Fix) -> Step<()> {
        match *fix {
            Fix::Remove(key) => self.remove(key),
            Fix::Put(key, ref value) => self.put(key, value),
            Fix::Relink { ino, links, parent } => {
                let mut inode = self.stored_inode(ino)?.ok_or(Part::Inode(ino))?;
                (inode.links, inode.parent) = (links, parent);
                self.store(&inode)
            }
            Fix::Adopt(ino) => {
                let mut inode = self.inode(ino)?;
                inode.parent = self.lost_and_found()?;
                let (name, _) = self.first_name(inode.parent, &format!("#{ino}"), |_| false)?;
                self.add_name(inode.parent, &name, &inode)?;
                self.store(&inode)
            }
        }
    }

    fn lost_and_found(&mut self) -> Step<Ino> {
        let is_directory = |entry: &Entry| entry.kind == Kind::Directory;
        let (name, entry) = self.first_name(Ino::ROOT, "lost+found", is_directory)?;
        if let Some(entry) = entry {
            return Ok(entry.ino);
        }
        let owner = self.directory(Ino::ROOT)?.owner;
        let made = self.create(Ino::ROOT, &name, NewNode::Directory, 0o700, owner)?;
        Ok(made.ino)
    }

    /// The first of `stem`, `stem.1`, `stem.2` ... that is free or `will_do`.
    fn first_name(
        &mut self,
        directory: Ino,
        stem: &str,
        will_do: impl Fn(&Entry) -> bool,
    ) -> Step<(Vec<u8>, Option<Entry>)> {
        let (mut name, mut tries) = (stem.to_owned(), 0u64);
        loop {
            let entry = self.find_name(directory, name.as_bytes())?.value;
            if entry.as_ref().is_none_or(&will_do) {
                return Ok((name.into(), entry));
            }
            tries += 1;
            name = format!("{stem}.{tries}");
        }
    }
}
