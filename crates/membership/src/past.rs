//! The [`Past`] of a decision: its ancestors, as ranges of places in one ledger.
//!
//! A decision usually follows all that came before it, so its past is usually one range.

use std::ops::Range;

/// Sorted, and no two touch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Past(Vec<Range<usize>>);

impl Past {
    /// These decisions and all of their ancestors.
    pub(crate) fn of<'a>(parents: impl IntoIterator<Item = (usize, &'a Self)>) -> Self {
        let mut all = Vec::new();
        for (place, past) in parents {
            all.extend(past.0.iter().cloned());
            all.push(place..place + 1);
        }
        all.sort_unstable_by_key(|range| range.start);
        all.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            last.end = if touches { last.end.max(next.end) } else { last.end };
            touches
        });
        all.shrink_to_fit();
        Self(all)
    }

    pub(crate) fn contains(&self, place: usize) -> bool {
        let next = self.0.partition_point(|range| range.end <= place);
        self.0.get(next).is_some_and(|range| range.start <= place)
    }
}
