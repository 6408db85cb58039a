use std::num::NonZeroU32;

use larder_repo::{Context, PackStatus};

/// The packs of which a check reads every byte.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Subset {
    None,
    All,
    /// One of `of` groups, counted from 1. A pack's group never changes, so the groups in turn
    /// cover them all.
    Group {
        number: u32,
        of: NonZeroU32,
    },
    /// Packs chosen at random, until they are this share of all bytes.
    Percent(f64),
    Bytes(u64),
}

impl Subset {
    pub(crate) fn choose(self, packs: &[PackStatus], context: &Context) -> Vec<PackStatus> {
        let mut packs = packs.to_vec();
        let total_bytes: u64 = packs.iter().map(PackStatus::written_bytes).sum();
        let wanted_bytes = match self {
            Self::None => return Vec::new(),
            Self::All => return packs,
            Self::Group { number, of } => {
                let group = |pack: &PackStatus| u32::from_le_bytes(pack.id().0.0.as_chunks().0[0]);
                packs.retain(|pack| group(pack) % of + 1 == number);
                return packs;
            }
            Self::Percent(percent) => (total_bytes as f64 * percent / 100.0).ceil() as u64,
            Self::Bytes(bytes) => bytes,
        };
        packs.sort_by_cached_key(|_| context.entropy().array::<8>());
        let mut bytes = 0;
        packs.retain(|pack| {
            let is_wanted = bytes < wanted_bytes;
            bytes += pack.written_bytes();
            is_wanted
        });
        packs
    }
}
