//! The order of SIDs and of policies.

use std::sync::Arc;

use crate::model::report::Origin;

/// Between the ranks of a file's objects, so that a reload finds room for new ones.
const SPACING: u64 = 1 << 32;

/// An object's place among those of its kind: first the file's, as they are written, and then each
/// other source's by name. It does not depend on which other objects a source has.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// Only the order of the numbers means anything.
    File(u64),
    Named(Origin, Arc<str>),
}

impl Rank {
    pub(super) fn in_file(index: usize) -> Self {
        Self::File((index as u64 + 1).saturating_mul(SPACING))
    }

    pub fn is_in_file(&self) -> bool {
        matches!(self, Self::File(_))
    }

    pub fn origin(&self) -> Origin {
        match self {
            Self::File(_) => Origin::Config,
            Self::Named(origin, _) => *origin,
        }
    }
}

/// Rising ranks for the objects of a file, given what each had before the reload. Those that are
/// still in order keep theirs, or a line added at the top would change every object below it.
pub(super) fn carry_over<'a>(former: impl Iterator<Item = Option<&'a Rank>>) -> Vec<Rank> {
    let (mut numbers, mut waiting) = (Vec::new(), 0);
    for rank in former {
        let last = numbers.last().copied().unwrap_or(0);
        match rank {
            Some(&Rank::File(number)) if number > last + waiting => {
                let step = (number - last) / (waiting + 1);
                numbers.extend((1..=waiting).map(|it| last + it * step).chain([number]));
                waiting = 0;
            }
            _ => waiting += 1,
        }
    }
    let last = numbers.last().copied().unwrap_or(0);
    let step = SPACING.min((u64::MAX / 2).saturating_sub(last) / (waiting + 1));
    if step == 0 {
        let count = numbers.len() + waiting as usize;
        return (0..count).map(Rank::in_file).collect();
    }
    numbers.extend((1..=waiting).map(|it| last + it * step));
    numbers.into_iter().map(Rank::File).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranks_rise_whatever_they_were(
            former in prop::collection::vec(
                prop::option::of(prop_oneof![1..20_u64, u64::MAX / 2 - 3..=u64::MAX / 2]),
                0..12,
            ),
        ) {
            let former = Vec::from_iter(former.into_iter().map(|it| it.map(Rank::File)));
            let ranks = carry_over(former.iter().map(Option::as_ref));
            prop_assert_eq!(ranks.len(), former.len());
            prop_assert!(ranks.is_sorted_by(|a, b| a < b), "{:?}", ranks);
        }
    }
}
