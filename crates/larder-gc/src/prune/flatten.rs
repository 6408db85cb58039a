//! Storing deltas plain where that frees bases that nothing else needs.
//!
//! A base goes only if all its deltas do, so deltas that share such bases are judged as one cluster.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use larder_repo::{Catalog, Pack, PackId, Result, Stored};

use super::plan::weight;
use crate::Live;

/// Where a copy is: its pack and its slot.
pub(super) type Place = (PackId, usize);

pub(super) fn place(copy: &Stored) -> Place {
    (copy.pack().id(), copy.slot())
}

struct Base {
    place: Place,
    bytes: u32,
    /// Leads to the base that stands for the cluster.
    leader: u32,
}

struct Delta {
    place: Place,
    bytes: u32,
    plain_bytes: u32,
    /// Those that survive only as bases. There is at least one.
    bases: Vec<u32>,
}

#[derive(Default)]
pub(super) struct Candidates {
    bases: Vec<Base>,
    numbers: HashMap<Place, u32>,
    deltas: Vec<Delta>,
}

/// The clusters that are smaller plain.
#[derive(Default)]
pub(super) struct Flattening {
    bases: Vec<Base>,
    deltas: Vec<Delta>,
    released: HashSet<Place>,
}

impl Candidates {
    pub(super) fn add_deltas_of(
        &mut self,
        pack: &Arc<Pack>,
        catalog: &Catalog,
        live: &Live,
    ) -> Result<()> {
        for copy in pack.chunks().filter(|copy| !copy.is_plain() && live.of(copy).is_live()) {
            let Some(held) = catalog.with_bases(copy, &|_| true)? else { continue };
            let is_only_a_base =
                |base: &&Stored| live.of(base).is_base() && !live.of(base).is_needed_itself();
            let bases: Vec<_> =
                held.bases.iter().filter(is_only_a_base).map(|base| self.number(base)).collect();
            let Some(first) = bases.first() else { continue };
            for other in &bases {
                let (leader, other) = (self.leader(*first), self.leader(*other));
                self.bases[other as usize].leader = leader;
            }
            let plain_bytes = held.bases[0].like_its_frame(held.chunk.entry().chunk_bytes().into());
            let (place, bytes) = (place(&held.chunk), weight(&held.chunk) as u32);
            self.deltas.push(Delta { place, bytes, plain_bytes: plain_bytes as u32 + 40, bases });
        }
        Ok(())
    }

    fn number(&mut self, base: &Stored) -> u32 {
        *self.numbers.entry(place(base)).or_insert_with(|| {
            let leader = self.bases.len() as u32;
            self.bases.push(Base { place: place(base), bytes: weight(base) as u32, leader });
            leader
        })
    }

    fn leader(&mut self, mut base: u32) -> u32 {
        while self.bases[base as usize].leader != base {
            let above = self.bases[self.bases[base as usize].leader as usize].leader;
            self.bases[base as usize].leader = above;
            base = above;
        }
        base
    }

    /// Takes the clusters that shrink by more than the share `tolerance`. Also returns what each
    /// pack gains by that.
    pub(super) fn decide(mut self, tolerance: f64) -> (Flattening, HashMap<PackId, u64>) {
        // For each leader: the cluster's size as it is, and plain.
        let mut sizes = vec![(0.0, 0.0); self.bases.len()];
        for number in 0..self.bases.len() {
            self.bases[number].leader = self.leader(number as u32);
            sizes[self.bases[number].leader as usize].0 += f64::from(self.bases[number].bytes);
        }
        let Self { bases, mut deltas, .. } = self;
        let cluster = |delta: &Delta| bases[delta.bases[0] as usize].leader as usize;
        for delta in &deltas {
            sizes[cluster(delta)].0 += f64::from(delta.bytes);
            sizes[cluster(delta)].1 += f64::from(delta.plain_bytes);
        }
        let saved_share = |cluster: usize| {
            let (now, plain) = sizes[cluster];
            (now > plain * (1.0 + tolerance)).then(|| 1.0 - plain / now)
        };
        deltas.retain(|delta| saved_share(cluster(delta)).is_some());

        let (mut gains, mut released) = (HashMap::new(), HashSet::new());
        let mut gain = |(pack, _): Place, bytes: u32, share: f64| {
            *gains.entry(pack).or_default() += (f64::from(bytes) * share).ceil() as u64;
        };
        for base in &bases {
            if let Some(share) = saved_share(base.leader as usize) {
                gain(base.place, base.bytes, share);
                released.insert(base.place);
            }
        }
        for delta in &deltas {
            gain(delta.place, delta.bytes, saved_share(cluster(delta)).unwrap_or(0.0));
        }
        (Flattening { bases, deltas, released }, gains)
    }
}

impl Flattening {
    /// Whether this base is not to be copied, because its deltas will be plain by then.
    pub(super) fn releases(&self, base: Place) -> bool {
        self.released.contains(&base)
    }

    /// For each batch, the deltas to store plain in it. A delta goes with the first batch that has
    /// one of its bases, or the last if it has none. A cluster that no batch touches stays as it is.
    pub(super) fn schedule(&self, batches: &[Vec<PackId>]) -> Vec<Vec<Place>> {
        let numbered = batches.iter().enumerate();
        let batch_of: HashMap<_, _> = numbered
            .flat_map(|(number, packs)| packs.iter().map(move |id| (*id, number)))
            .collect();
        let batch = |base: &Base| batch_of.get(&base.place.0).copied();
        let touched: HashSet<_> = self
            .bases
            .iter()
            .filter(|base| batch(base).is_some())
            .map(|base| base.leader)
            .collect();
        let mut schedule = vec![Vec::new(); batches.len()];
        for delta in &self.deltas {
            let bases = || delta.bases.iter().map(|number| &self.bases[*number as usize]);
            if bases().any(|base| touched.contains(&base.leader)) {
                let own = batch_of.get(&delta.place.0).copied();
                let first = bases().filter_map(batch).chain(own).min();
                schedule[first.unwrap_or(batches.len() - 1)].push(delta.place);
            }
        }
        schedule
    }
}
