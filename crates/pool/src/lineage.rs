//! Which generation descends from which, and so who sees an entry.
//!
//! A *view* is a volume's head or a snapshot. Of each page it sees the entry of its nearest
//! ancestor that has one, itself included. A generation that is no view is *dead*.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::catalog::Catalog;
use crate::entry::{CHUNK_PAGES, Content, Entry, Mask};
use crate::ids::{Family, Generation};

#[derive(Default)]
pub struct Lineage {
    places: BTreeMap<Generation, Place>,
    /// In the order of a walk down the trees, so that those below any generation are a range.
    pub views: Vec<Generation>,
}

struct Place {
    family: Family,
    /// The numbers, in that walk, of itself and its descendants.
    subtree: Range<usize>,
    /// The views among them.
    views: Range<usize>,
    is_view: bool,
    /// Who is to have its entries: itself, the one descendant through which every view below it
    /// descends, or nobody.
    heir: Option<Generation>,
}

/// Some views, by their numbers in [`Lineage::views`].
#[derive(Clone, Copy, Default)]
pub struct Viewers {
    pub count: usize,
    /// With a count of one, this is that view's number.
    pub sum: usize,
}

type ByPage<T> = [T; CHUNK_PAGES as usize];

impl Lineage {
    pub fn of(catalog: &Catalog) -> Self {
        let is_view: BTreeSet<_> = catalog.views().collect();
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for (&own, birth) in &catalog.generations {
            children.entry(birth.parent).or_default().push(own);
        }
        let below = |parent| children.get(&parent).into_iter().flatten().copied();
        let (mut lineage, mut entered) = (Self::default(), 0);
        let mut steps: Vec<_> = below(None).map(|root| (root, None)).collect();
        while let Some((own, began)) = steps.pop() {
            let is_view = is_view.contains(&own);
            let Some((first, first_view)) = began else {
                steps.push((own, Some((entered, lineage.views.len()))));
                steps.extend(below(Some(own)).map(|child| (child, None)));
                lineage.views.extend(is_view.then_some(own));
                entered += 1;
                continue;
            };
            let mut heirs = below(Some(own)).filter_map(|child| lineage.places[&child].heir);
            let heir = match (heirs.next(), heirs.next()) {
                (only, None) if !is_view => only,
                _ => Some(own),
            };
            let place = Place {
                family: catalog.generations[&own].family,
                subtree: first..entered,
                views: first_view..lineage.views.len(),
                is_view,
                heir,
            };
            lineage.places.insert(own, place);
        }
        lineage
    }

    /// The family of a view. `None` once that has been destroyed.
    pub fn family_of_view(&self, view: Generation) -> Option<Family> {
        let place = self.places.get(&view).filter(|place| place.is_view)?;
        Some(place.family)
    }

    pub fn is_dead(&self, generation: Generation) -> bool {
        self.family_of_view(generation).is_none()
    }

    /// Whether nothing can be written in this view any more.
    pub fn has_children(&self, view: Generation) -> bool {
        self.places
            .get(&view)
            .is_some_and(|it| it.subtree.len() > 1)
    }

    /// Whether `generation` is `view`, or an ancestor of it.
    pub fn leads_to(&self, generation: Generation, view: Generation) -> bool {
        generation == view
            || (self.places.get(&generation).zip(self.places.get(&view)))
                .is_some_and(|(above, below)| above.subtree.contains(&below.subtree.start))
    }

    /// The views that are `generation` or descend from it.
    pub fn views_below(&self, generation: Generation) -> Range<usize> {
        self.places
            .get(&generation)
            .map_or(0..0, |it| it.views.clone())
    }

    pub fn generations(&self) -> impl Iterator<Item = (Generation, Family)> {
        self.places.iter().map(|(own, place)| (*own, place.family))
    }

    /// The dead generations that are no fork, and so can go.
    pub fn doomed(&self) -> impl Iterator<Item = (Generation, Family)> {
        let doomed = self
            .places
            .iter()
            .filter(|(own, it)| it.heir != Some(**own));
        doomed.map(|(own, place)| (*own, place.family))
    }

    /// Orders one chunk's entries from the top down, and gives for each live page the entry that
    /// it hides, if any.
    pub fn hidden(&self, entries: &mut [Entry]) -> Vec<ByPage<Option<usize>>> {
        let number = |entry: &Entry| {
            self.places
                .get(&entry.generation)
                .map(|it| it.subtree.start)
        };
        entries.sort_by_key(number);
        let mut hidden = vec![ByPage::default(); entries.len()];
        let mut last = ByPage::<Option<usize>>::default();
        for (at, entry) in entries.iter().enumerate() {
            for page in entry.live.pages() {
                let mut above = last[page].replace(at);
                while let Some(other) = above
                    && !self.leads_to(entries[other].generation, entry.generation)
                {
                    above = hidden[other][page];
                }
                hidden[at][page] = above;
            }
        }
        hidden
    }

    /// Orders one chunk's entries likewise, and gives who sees each live page.
    pub fn viewers(&self, entries: &mut [Entry]) -> Vec<ByPage<Viewers>> {
        let hidden = self.hidden(entries);
        let all_below = |entry: &Entry| {
            let views = self.views_below(entry.generation);
            let sum = views.len() * (views.start + views.end).saturating_sub(1) / 2;
            Viewers {
                count: views.len(),
                sum,
            }
        };
        let mut viewers: Vec<_> = entries.iter().map(|it| [all_below(it); _]).collect();
        for (entry, hidden) in entries.iter().zip(hidden) {
            let taken = all_below(entry);
            for (page, above) in hidden.into_iter().enumerate() {
                if let Some(above) = above {
                    let left: &mut ByPage<Viewers> = &mut viewers[above];
                    left[page].count = left[page].count.saturating_sub(taken.count);
                    left[page].sum = left[page].sum.saturating_sub(taken.sum);
                }
            }
        }
        viewers
    }

    /// Drops from one chunk's entries what nobody sees and holes that hide nothing, and hands those
    /// of doomed generations on. No view sees any difference.
    pub fn reduce(&self, entries: &mut Vec<Entry>) {
        if entries.iter().any(|entry| self.is_dead(entry.generation)) {
            let viewers = self.viewers(entries);
            for (entry, viewers) in entries.iter_mut().zip(viewers) {
                for page in entry.live.pages().filter(|&page| viewers[page].count == 0) {
                    entry.live = entry.live.without(Mask::only(page));
                }
                let heir = self.places.get(&entry.generation).and_then(|it| it.heir);
                entry.generation = heir.unwrap_or(entry.generation);
            }
        }
        let is_hole = |entry: &Entry| entry.content == Content::Hole;
        if entries.iter().any(is_hole) {
            for (at, hidden) in self.hidden(entries).into_iter().enumerate() {
                for page in entries[at].live.pages() {
                    if is_hole(&entries[at]) && hidden[page].is_none_or(|it| is_hole(&entries[it]))
                    {
                        entries[at].live = entries[at].live.without(Mask::only(page));
                    }
                }
            }
        }
        entries.retain(|entry| !entry.live.is_empty());
        entries.sort_by_key(|entry| (entry.generation, !is_hole(entry), entry.live.0));
        entries.dedup_by(|later, kept| {
            let joins = is_hole(later) && is_hole(kept) && later.generation == kept.generation;
            if joins {
                kept.live = kept.live.with(later.live);
            }
            joins
        });
    }
}
