//! Finds our nodes at the source, and takes in what it shows of them.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use jbod_source::{Attributes, Caller, Errno, Kind, NodeId, OFlags, Place, Result};
use rustc_hash::FxHashSet;
use tokio::time::Instant;

use crate::shared::{Base, Held, Shared};
use crate::tree::records::{Id, Name, Node};

const MOST_HANDLES: usize = 4096;
const MOST_LISTING_TIMES: usize = 16_384;
const LISTED_AT_ONCE: usize = 1024;
/// How often a call is made that finds its node out of date.
const ATTEMPTS: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Failed(Errno),
    /// The source does not have under this name what we knew.
    Diverged(Name),
}

pub type Attempt<T> = std::result::Result<T, Fault>;

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

impl From<Fault> for Errno {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Failed(errno) => errno,
            Fault::Diverged(_) => Self::STALE,
        }
    }
}

/// A directory of the source. The top one needs no reference.
pub struct Folder(Option<Arc<Held>>);

impl Folder {
    pub fn node(&self) -> NodeId {
        self.0.as_ref().map_or(NodeId::ROOT, |it| it.found.node)
    }

    pub fn at<'a>(&self, name: &'a Name) -> Place<'a> {
        Place {
            parent: self.node(),
            name: name.text(),
        }
    }
}

/// Takes it for success that the source is away.
pub fn unless_away(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|errno| (errno == Errno::NETDOWN).then_some(()).ok_or(errno))
}

impl Shared {
    pub async fn node(&self, id: Id) -> Result<Node> {
        self.run(move |tree| tree.node(id)).await
    }

    pub fn handle(&self, id: Id, name: &Name) -> Option<Arc<Held>> {
        let handles = self.handles.lock();
        handles
            .get(&id)
            .filter(|it| it.0 == *name)
            .map(|it| it.1.clone())
    }

    pub fn keep_handle(&self, id: Id, name: &Name, held: Arc<Held>) {
        let mut handles = self.handles.lock();
        if handles.len() >= MOST_HANDLES {
            handles.clear();
        }
        handles.insert(id, (name.clone(), held));
    }

    /// The source's directory for one of ours. `is_afresh` walks there from the top.
    pub async fn folder(&self, caller: Caller, id: Id, is_afresh: bool) -> Attempt<Folder> {
        let (mut folder, mut way, mut at) = (Folder(None), vec![], id);
        while at != Id::ROOT {
            let name = self.node(at).await?.remote.pop().ok_or(Errno::STALE)?;
            if let Some(held) = self.handle(at, &name).filter(|_| !is_afresh) {
                folder = Folder(Some(held));
                break;
            }
            if way.iter().any(|(seen, _)| *seen == at) {
                return Err(Errno::STALE.into());
            }
            way.push((std::mem::replace(&mut at, name.parent), name));
        }
        for (id, name) in way.into_iter().rev() {
            let found = self.look_in(caller, &folder, &name).await?;
            let Some(held) = found.filter(|it| it.found.kind == Kind::Directory) else {
                self.handles.lock().remove(&id);
                return Err(Fault::Diverged(name));
            };
            self.keep_handle(id, &name, held.clone());
            folder = Folder(Some(held));
        }
        Ok(folder)
    }

    /// Makes a call in a directory, and again if the reference to that was out of date.
    pub async fn in_folder<T, F: Future<Output = Result<T>>>(
        &self,
        caller: Caller,
        id: Id,
        call: impl Fn(Folder) -> F,
    ) -> Attempt<T> {
        let first = match self.folder(caller, id, false).await {
            Ok(folder) => call(folder).await.map_err(Fault::from),
            Err(fault) => Err(fault),
        };
        match first {
            Err(Fault::Failed(Errno::STALE)) => {
                Ok(call(self.folder(caller, id, true).await?).await?)
            }
            first => first,
        }
    }

    pub async fn look_in(
        &self,
        caller: Caller,
        folder: &Folder,
        name: &Name,
    ) -> Result<Option<Arc<Held>>> {
        match self.source.lookup(caller, folder.at(name)).await {
            Ok(found) => Ok(Some(self.hold(found))),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    /// What the source has under a name. The empty name is the top directory's.
    pub async fn look(&self, caller: Caller, name: &Name) -> Attempt<Option<Arc<Held>>> {
        if name.bytes.is_empty() {
            return Ok(Some(
                self.hold(self.source.attributes(caller, NodeId::ROOT).await?),
            ));
        }
        let look = |folder| async move { self.look_in(caller, &folder, name).await };
        self.in_folder(caller, name.parent, look).await
    }

    /// Comes before an absence is believed: a remote mount whose own top has gone shows nothing else.
    pub async fn confirm_presence(&self) -> Result<()> {
        match self.source.space().await {
            Err(Errno::NETDOWN) => Err(Errno::NETDOWN),
            _ => Ok(()),
        }
    }

    /// Opens the file under a name, if it is one.
    pub async fn open_at(
        &self,
        caller: Caller,
        name: &Name,
        flags: OFlags,
        mut held: Option<Arc<Held>>,
    ) -> Attempt<Base> {
        for _ in 0..ATTEMPTS {
            let found = match held.take() {
                None => self.look(caller, name).await?,
                held => held,
            };
            let held = found.filter(|it| it.found.kind == Kind::RegularFile);
            let held = held.ok_or_else(|| Fault::Diverged(name.clone()))?;
            match self.source.open(caller, held.found.node, flags).await {
                Ok(opened) => {
                    return Ok(Base {
                        file: opened.file,
                        found: opened.attributes,
                        held,
                    });
                }
                Err(Errno::STALE | Errno::NOENT) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(Errno::STALE.into())
    }

    /// Asks the source about a name. Tells which node has changed or come, if any.
    pub async fn refresh(&self, caller: Caller, name: &Name) -> Result<Option<Id>> {
        let mut lost = None;
        for _ in 0..ATTEMPTS {
            let (question, asked) = (self.live.ask(), lost.take().unwrap_or_else(|| name.clone()));
            let held = match self.look(caller, &asked).await {
                Ok(held) => held,
                Err(Fault::Diverged(above)) => {
                    lost = Some(above);
                    continue;
                }
                // One of the directories above has gone meanwhile.
                Err(Fault::Failed(Errno::STALE)) => continue,
                Err(Fault::Failed(errno)) => return Err(errno),
            };
            let (found, at) = (held.as_ref().map(|it| it.found), asked.clone());
            if found.is_none() {
                let at = at.clone();
                if self
                    .run(move |tree| tree.entry(&at))
                    .await?
                    .remote
                    .is_some()
                {
                    self.confirm_presence().await?;
                }
            }
            let learn = self.run(move |tree| {
                if let (true, Some(found)) = (at.bytes.is_empty(), &found) {
                    return tree
                        .import(Id::ROOT, found)
                        .map(|()| (Some(Id::ROOT), false));
                }
                let state = |tree: &mut crate::tree::Tree| {
                    let id = tree.entry(&at)?.remote;
                    id.map(|id| tree.node(id).map(|node| (id, node)))
                        .transpose()
                };
                let is_current = !question.is_overtaken(&at) && tree.entry(&at)?.reserved.is_none();
                let before: Option<(Id, Node)> = state(tree)?;
                tree.learn(&at, found.as_ref(), &question)?;
                let Some((id, node)) = state(tree)? else {
                    return Ok((None, false));
                };
                let is_it = is_current && found.is_some_and(|it| node.matches(&it));
                let is_new = before.is_none_or(|it| (it.0, it.1.version) != (id, node.version));
                Ok((is_it.then_some(id), is_new))
            });
            let (id, is_new) = learn.await?;
            if let (Some(id), Some(held)) = (id, held) {
                self.keep_handle(id, &asked, held);
            }
            if asked == *name {
                return Ok(id.filter(|_| is_new));
            }
        }
        Ok(None)
    }

    pub fn note_listed(&self, id: Id, asked: Instant) {
        let mut times = self.listed_at.lock();
        if times.len() >= MOST_LISTING_TIMES {
            times.clear();
        }
        times.insert(id, asked);
    }

    /// Takes in all the names of a directory.
    pub async fn list(&self, caller: Caller, id: Id) -> Result<()> {
        let (question, asked) = (self.live.ask(), Instant::now());
        let open = |folder: Folder| async move {
            let directory = self.source.open_directory(caller, folder.node()).await?;
            Ok((directory.read(0, LISTED_AT_ONCE).await?, directory, folder))
        };
        let place = self.node(id).await?.remote;
        let (mut entries, directory, _folder) = match self.in_folder(caller, id, open).await {
            Ok(opened) => opened,
            Err(Fault::Diverged(name)) => return self.refresh(caller, &name).await.map(drop),
            Err(Fault::Failed(errno)) => return Err(errno),
        };
        let mut seen = FxHashSet::default();
        while let Some(cookie) = entries.last().map(|it| it.next) {
            entries.retain(|it| !it.is_dot());
            seen.extend(
                entries
                    .iter()
                    .map(|it| self.setting.cookie(it.name.as_bytes())),
            );
            let question = question.clone();
            let learn = self.run(move |tree| {
                let name = |it: &jbod_source::Entry| Name::new(id, it.name.as_bytes());
                entries
                    .iter()
                    .try_for_each(|it| tree.learn_listed(&name(it), it.kind, &question))
            });
            learn.await?;
            entries = directory.read(cookie, LISTED_AT_ONCE).await?;
        }
        let (mut cookie, mut is_confirmed) = (0, false);
        loop {
            let mut known = self
                .run(move |tree| tree.entries(id, cookie, LISTED_AT_ONCE))
                .await?;
            let Some((last, _)) = known.last() else { break };
            cookie = self.setting.cookie(&last.bytes);
            known.retain(|(name, entry)| {
                !entry.is_unsent() && !seen.contains(&self.setting.cookie(&name.bytes))
            });
            if known.is_empty() {
                continue;
            }
            if !std::mem::replace(&mut is_confirmed, true) {
                self.confirm_presence().await?;
            }
            let question = question.clone();
            self.run(move |tree| {
                known
                    .iter()
                    .try_for_each(|it| tree.learn_unlisted(&it.0, &question))
            })
            .await?;
        }
        if seen.is_empty() && !is_confirmed {
            self.confirm_presence().await?;
        }
        self.run(move |tree| {
            tree.edit(id, |it| {
                it.is_listed |= it.remote == place || !it.remote.is_empty()
            })
        })
        .await?;
        self.note_listed(id, asked);
        Ok(())
    }

    /// The source's node for one of ours.
    pub async fn counterpart(&self, caller: Caller, id: Id) -> Result<Arc<Held>> {
        let node = self.node(id).await?;
        let Some(name) = node.remote.first() else {
            let open = self.bases.lock().get(&id).map(|it| it.held.clone());
            return open.ok_or(Errno::STALE);
        };
        let found = self.look(caller, name).await?;
        found
            .filter(|it| it.found.kind == node.kind)
            .ok_or(Errno::STALE)
    }

    pub async fn fetch_target(&self, caller: Caller, id: Id) -> Result<Vec<u8>> {
        let node = self.node(id).await?;
        match node.target {
            _ if node.kind != Kind::Symlink => return Err(Errno::INVAL),
            Some(target) => return Ok(target),
            None => {}
        }
        let held = self.counterpart(caller, id).await?;
        let target = self
            .source
            .read_link(caller, held.found.node)
            .await?
            .into_vec();
        let (found, kept): (Attributes, _) = (held.found, target.clone());
        let keep = move |node: &mut Node| {
            if node.stamp.matches(&found) {
                node.target = Some(kept.clone());
            }
        };
        self.run(move |tree| tree.edit(id, &keep)).await?;
        Ok(target)
    }

    /// Whether the source is known to have no extended attributes.
    pub async fn lacks_xattrs(&self) -> bool {
        if self.lacks_xattrs.get().is_none() && !self.setting.is_bucket {
            match self
                .source
                .xattr(self.own, NodeId::ROOT, "user.cachefs".as_ref())
                .await
            {
                Err(Errno::NETDOWN | Errno::IO) => {}
                answer => {
                    _ = self
                        .lacks_xattrs
                        .set(matches!(answer, Err(Errno::OPNOTSUPP | Errno::NOSYS)))
                }
            }
        }
        self.setting.is_bucket || self.lacks_xattrs.get() == Some(&true)
    }

    pub async fn fetch_xattrs(&self, id: Id) -> Result<()> {
        let (caller, mut found) = (self.own, vec![]);
        if !self.lacks_xattrs().await {
            let held = self.counterpart(caller, id).await?;
            let names = match self.source.xattr_names(caller, held.found.node).await {
                Err(Errno::OPNOTSUPP | Errno::NOSYS) => vec![],
                names => names?,
            };
            for name in names {
                match self.source.xattr(caller, held.found.node, &name).await {
                    Ok(value) => found.push((name.into_vec(), value)),
                    Err(Errno::NODATA | Errno::ACCESS | Errno::PERM) => {}
                    Err(errno) => return Err(errno),
                }
            }
        }
        self.run(move |tree| tree.learn_xattrs(id, &found)).await
    }
}
