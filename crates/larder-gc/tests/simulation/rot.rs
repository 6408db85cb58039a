//! Damage that loses nothing yet: one of two copies is spoiled, and no process knows which.

use fastrand::Rng;
use larder_pack::Preamble;
use larder_store::{FileName, Folder};

use crate::scheduler::World;

/// The spoiled packs, each with the bytes that it had.
pub(crate) struct Rot(Vec<(FileName, Vec<u8>)>);

impl Rot {
    /// Spoils, beyond their parity, the frames of packs without which every snapshot restores.
    pub(crate) fn set_in(world: &World, rng: &mut Rng) -> Self {
        let mut packs: Vec<_> = world.store.files().clone().into_iter().collect();
        packs.retain(|(name, _)| matches!(name, FileName::In(Folder::Data, _)));
        rng.shuffle(&mut packs);
        packs.retain(|(name, sound)| {
            let Preamble { layout, footer } = Preamble::parse(sound).unwrap();
            let mut spoiled = sound.clone();
            spoiled[layout.end..footer.start].fill(0);
            spoiled[footer.end..].fill(0);
            world.store.files().insert(*name, spoiled);
            let is_survived = world.oracle.first_loss().is_none();
            if !is_survived {
                world.store.files().insert(*name, sound.clone());
            }
            is_survived
        });
        Self(packs)
    }

    /// Stands in for a repair, without which a prune rightly keeps both copies.
    pub(crate) fn undo(self, world: &World) {
        for (name, sound) in self.0 {
            world.store.files().entry(name).and_modify(|spoiled| *spoiled = sound);
        }
    }
}
