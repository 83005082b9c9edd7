//! Which items of two sequences are the same, by Myers's "An O(ND) Difference Algorithm".

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;

/// With more insertions and deletions than this, only what the two start and end with is matched.
const MAX_DIFFERENCES: usize = 2000;

/// A stretch of the old sequence, and the stretch of the new one that stands in its place.
pub(super) type Gap = (Range<usize>, Range<usize>);

/// How many items match at the start, and how many others at the end.
pub(super) fn common_ends<T>(
    old: &[T],
    new: &[T],
    same: &mut impl FnMut(&T, &T) -> bool,
) -> (usize, usize) {
    let start = old.iter().zip(new).take_while(|(a, b)| same(a, b)).count();
    let ends = old[start..].iter().rev().zip(new[start..].iter().rev());
    (start, ends.take_while(|(a, b)| same(a, b)).count())
}

/// Where the two differ, in order. Between these, their items match one by one.
pub(super) fn gaps<T>(old: &[T], new: &[T], mut same: impl FnMut(&T, &T) -> bool) -> Vec<Gap> {
    let (start, end) = common_ends(old, new, &mut same);
    let (old, new) = (&old[start..old.len() - end], &new[start..new.len() - end]);
    let matched = matches(old, new, same).unwrap_or_default().into_iter().rev();
    let end = (start + old.len(), start + new.len());
    between(matched.map(|(x, y)| (start + x, start + y)), (start, start), end)
}

/// The same for items that have a key, however many differ. Of the keys that occur once in each, it
/// matches as many as keep their order.
pub(super) fn gaps_by_key<T, K: Hash + Eq>(
    old: &[T],
    new: &[T],
    key: impl Fn(&T) -> Option<K>,
) -> Vec<Gap> {
    let [in_old, in_new] = [old, new].map(|items| {
        let mut places = HashMap::new();
        for (at, key) in items.iter().enumerate().filter_map(|(at, it)| Some((at, key(it)?))) {
            places.entry(key).and_modify(|it| *it = None).or_insert(Some(at));
        }
        places
    });
    let pairs = in_old.iter().filter_map(|(key, x)| x.zip(*in_new.get(key)?));
    let mut pairs = Vec::from_iter(pairs);
    pairs.sort_unstable();
    // `ends[n]` is the pair that ends a rising run of `n + 1` earliest in `new`.
    let (mut ends, mut previous) = (Vec::<usize>::new(), Vec::new());
    for (index, (_, y)) in pairs.iter().enumerate() {
        let length = ends.partition_point(|end| pairs[*end].1 < *y);
        previous.push(ends[..length].last().copied());
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let run = Vec::from_iter(std::iter::successors(ends.last().copied(), |it| previous[*it]));
    between(run.into_iter().rev().map(|it| pairs[it]), (0, 0), (old.len(), new.len()))
}

/// What lies between the `matched` pairs, which rise.
fn between(
    matched: impl Iterator<Item = (usize, usize)>,
    mut from: (usize, usize),
    end: (usize, usize),
) -> Vec<Gap> {
    let mut gaps = Vec::new();
    for (x, y) in matched.chain([end]) {
        if (x, y) != from {
            gaps.push((from.0..x, from.1..y));
        }
        from = (x + 1, y + 1);
    }
    gaps
}

/// The pairs of a longest common subsequence, the last first.
fn matches<T>(
    old: &[T],
    new: &[T],
    mut same: impl FnMut(&T, &T) -> bool,
) -> Option<Vec<(usize, usize)>> {
    if old.is_empty() || new.is_empty() {
        return None;
    }
    // `rows[d][i]` is how far into `old` one gets with `d` differences, of which `i` are deletions.
    let mut rows = Vec::<Vec<usize>>::new();
    // Where that path starts to match, and the entry of the row before that it comes from.
    let step = |above: Option<&Vec<usize>>, i: usize| match above {
        None => (0, 0),
        Some(above) if i == 0 || i < above.len() && above[i - 1] < above[i] => (above[i], i),
        Some(above) => (above[i - 1] + 1, i - 1),
    };
    for d in 0..=MAX_DIFFERENCES {
        let mut row = Vec::with_capacity(d + 1);
        for mut i in 0..=d {
            let mut x = step(rows.last(), i).0;
            while x < old.len() && new.get(x + d - 2 * i).is_some_and(|it| same(&old[x], it)) {
                x += 1;
            }
            if x == old.len() && x + d - 2 * i == new.len() {
                let mut pairs = Vec::new();
                loop {
                    let (d, (first, from)) = (rows.len(), step(rows.last(), i));
                    pairs.extend((first..x).rev().map(|x| (x, x + d - 2 * i)));
                    let Some(above) = rows.pop() else { return Some(pairs) };
                    (x, i) = (above[from], from);
                }
            }
            row.push(x);
        }
        rows.push(row);
    }
    None
}

#[test]
fn the_gaps_are_the_least_that_turn_one_sequence_into_the_other() {
    let all = Vec::from_iter(
        (1..128_u32).map(|bits| Vec::from_iter((0..bits.ilog2()).map(|at| bits >> at & 1))),
    );
    for (old, new) in all.iter().flat_map(|old| all.iter().map(move |new| (old, new))) {
        let (gaps, mut made) = (gaps(old, new, PartialEq::eq), old.clone());
        for (gone, come) in gaps.iter().rev().cloned() {
            made.splice(gone, new[come].iter().copied());
        }
        let longest = old.iter().fold(vec![0; new.len() + 1], |above, item| {
            (0..new.len()).fold(vec![0], |mut row, at| {
                row.push(if new[at] == *item { above[at] + 1 } else { row[at].max(above[at + 1]) });
                row
            })
        });
        let kept = old.len() - gaps.iter().map(|it| it.0.len()).sum::<usize>();
        assert_eq!((&made, kept), (new, longest[new.len()]));
    }
}
