//! Drops the kernel's pages of a file that another machine is about to change.
//!
//! A `read` first asks for the file's attributes. The kernel ignores an answer that a drop has
//! overtaken, and ends that read at the size which it knew before. So while a file is being read,
//! the drop is left to the kernel, which makes it when it sees another size or time.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use fuser::INodeNo;
use jbod_source::{Attributes, CancellationToken, Kind, NodeId, Result};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::fuse::Server;

/// A file counts as being read for so long after a read.
const READING: Duration = Duration::from_secs(1);
/// A drop waits for pages on their way, which may be waiting for the recall.
const DROP_TIMEOUT: Duration = Duration::from_millis(100);

/// What the kernel has of one file.
#[derive(Default, PartialEq)]
pub(in crate::fuse) struct Pages {
    /// How often it has filled pages since they were last dropped.
    fills: u32,
    /// The size and the time of modification that it was last given.
    shown: Option<(u64, SystemTime)>,
    /// The requests that reads are waiting for, and when one last ended.
    asking: u32,
    asked_at: Option<Instant>,
    latest_drop: Option<PageDrop>,
}

#[derive(Clone, Default, PartialEq)]
struct PageDrop {
    begun: CancellationToken,
    ended: CancellationToken,
}

impl Pages {
    pub fn count_fill(&mut self) {
        self.fills = self.fills.wrapping_add(1).max(1);
    }

    fn differs_from(&self, file: &Attributes) -> bool {
        self.shown
            .is_some_and(|it| it != (file.content.size, file.modified))
    }

    fn end_asking(&mut self) {
        self.asking = self.asking.saturating_sub(1);
        self.asked_at = Some(Instant::now());
    }

    fn is_being_read(&self) -> bool {
        self.asking > 0 || self.asked_at.is_some_and(|it| it.elapsed() < READING)
    }

    fn drop_put_off(&self) -> Option<&PageDrop> {
        self.latest_drop
            .as_ref()
            .filter(|it| !it.begun.is_cancelled())
    }
}

impl Server {
    /// Takes note of attributes that the kernel is about to get, and tells whether their size is news.
    /// It is then not to keep them, or a recall would have to overtake this answer.
    pub(in crate::fuse) fn show(&self, file: &Attributes) -> bool {
        let show = |pages: &mut Pages| {
            if let Some(needless) = pages.drop_put_off().filter(|_| pages.differs_from(file)) {
                needless.ended.cancel();
                needless.begun.cancel();
            }
            let before = pages.shown.replace((file.content.size, file.modified));
            pages.asked_at.is_some() && before.is_some_and(|it| it.0 != file.content.size)
        };
        file.kind == Kind::RegularFile && self.tree.inodes.pages(file.node, show)
    }

    /// Runs `ask`, and returns once no outdated page can outlive its answer.
    pub(in crate::fuse) async fn attributes_for_pages(
        &self,
        node: NodeId,
        is_for_read: bool,
        ask: impl Future<Output = Result<Attributes>>,
    ) -> Result<Attributes> {
        let inodes = &self.tree.inodes;
        if is_for_read {
            inodes.pages(node, |pages| pages.asking += 1);
        }
        let found = ask.await;
        let needed = inodes.pages(node, |pages| {
            if is_for_read {
                pages.end_asking();
            }
            let is_news = found.is_ok_and(|it| pages.differs_from(&it));
            let is_needless = is_news && pages.drop_put_off().is_some();
            pages.latest_drop.clone().filter(|_| !is_needless)
        });
        if let Some(needed) = needed {
            needed.begun.cancel();
            needed.ended.cancelled().await;
        }
        found
    }

    /// Runs `fill`, which reads for the page cache. A mapping asks for no attributes before that.
    pub(in crate::fuse) async fn fill_pages<T>(
        &self,
        node: NodeId,
        fill: impl Future<Output = T>,
    ) -> T {
        let is_for_read = self.tree.is_shared
            && self.tree.inodes.pages(node, |pages| {
                pages.count_fill();
                let is_for_read = pages.is_being_read();
                pages.asking += u32::from(is_for_read);
                is_for_read
            });
        let filled = fill.await;
        if is_for_read {
            self.tree.inodes.pages(node, Pages::end_asking);
        }
        filled
    }

    pub(super) async fn recall_pages(self: &Arc<Self>, file: NodeId) {
        let planned = self.tree.inodes.pages(file, |pages| {
            if pages.fills == 0 || pages.drop_put_off().is_some() {
                return None;
            }
            let is_read = pages.is_being_read();
            Some((
                pages.latest_drop.insert(PageDrop::default()).clone(),
                is_read,
            ))
        });
        let Some((planned, is_read)) = planned else {
            return;
        };
        tokio::spawn(self.clone().drop_pages(file, planned.clone()));
        if !is_read {
            planned.begun.cancel();
            let _ = timeout(DROP_TIMEOUT, planned.ended.cancelled()).await;
        }
    }

    async fn drop_pages(self: Arc<Self>, file: NodeId, planned: PageDrop) {
        while timeout(READING, planned.begun.cancelled()).await.is_err()
            && self.tree.inodes.pages(file, |it| it.is_being_read())
        {}
        let fills = self.tree.inodes.pages(file, |pages| {
            planned.begun.cancel();
            Some(pages.fills).filter(|_| !planned.ended.is_cancelled())
        });
        let ends = planned.ended.drop_guard();
        if let Some((fills, kernel)) = fills.zip(self.kernel.get().cloned()) {
            spawn_blocking(move || {
                if kernel.inval_inode(INodeNo(file.0), 0, 0).is_ok() {
                    let dropped = |it: &mut Pages| it.fills *= u32::from(it.fills != fills);
                    self.tree.inodes.pages(file, dropped);
                }
                drop(ends);
            });
        }
    }
}
