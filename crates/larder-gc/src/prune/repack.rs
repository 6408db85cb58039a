//! Copying the live chunks out of packs, in the order in which a restore of the newest snapshot
//! asks for them.

use std::collections::HashSet;

use larder_repo::{Catalog, Ordered, PackId, Result, Stored, Writer};

use super::Plan;
use super::flatten::Place;

const JOB_BYTES: u64 = 1 << 20;

/// A chunk that has been checked against its id, in the form in which it is to be stored.
pub(super) struct Checked {
    copy: Stored,
    payload: Vec<u8>,
    is_as_it_was: bool,
}

impl Checked {
    /// Sealing unchecked bytes again would let a forged footer cut another key's frames into pieces
    /// that are small enough to guess.
    pub(super) fn read(catalog: &Catalog, copy: Stored, as_plain: bool) -> Result<Self> {
        let missing = larder_repo::Error::MissingChunk(copy.id());
        let held = catalog.with_bases(copy.clone(), &|_| true)?.ok_or(missing)?;
        let chunk = catalog.read_held(&held)?;
        let payload = if as_plain || copy.is_plain() { chunk } else { catalog.payload(&copy)? };
        Ok(Self { copy, payload: payload.to_vec(), is_as_it_was: !as_plain })
    }

    pub(super) fn put(self, writer: &mut Writer) -> Result<()> {
        let Self { copy, payload, is_as_it_was } = self;
        let delta = copy.entry().delta.as_deref().filter(|_| is_as_it_was).cloned();
        writer.put_as_it_is(copy.pack().kind(), copy.id(), &payload, delta)
    }
}

/// What has gone or cannot be read is passed over. The sweep knows whether it is still needed.
pub(super) fn copy_live(
    plan: &Plan,
    packs: &[PackId],
    flattened: &[Place],
    writer: &mut Writer,
) -> Result<()> {
    let (catalog, context) = (&plan.catalog, plan.catalog.repository().context());
    let as_plain: HashSet<_> = flattened.iter().collect();
    let mut places = flattened.to_vec();
    for id in packs {
        let live = plan.live.in_pack(*id).iter().enumerate().filter(|(_, mark)| mark.is_live());
        let is_kept =
            |place: &Place| !plan.flattening.releases(*place) && !as_plain.contains(place);
        places.extend(live.map(|(slot, _)| (*id, slot)).filter(is_kept));
    }
    if places.is_empty() {
        return Ok(());
    }
    writer.announce(None);
    places.sort_by_cached_key(|(id, slot)| plan.live.in_pack(*id)[*slot].rank());

    let workers = catalog.read_workers();
    let (mut queue, mut places) = (Ordered::new(&workers), places.into_iter().peekable());
    let ahead = if workers.threads() == 1 { 0 } else { 2 * workers.threads() };
    loop {
        let (mut job, mut bytes) = (Vec::new(), 0);
        while let Some(place @ (id, slot)) = places.next_if(|_| bytes < JOB_BYTES) {
            let Some(copy) = catalog.pack(id)?.and_then(|pack| pack.chunk(slot)) else { continue };
            // An earlier batch may have stored it plain.
            let is_ours =
                |pack: &larder_repo::PackStatus| pack.counts() && pack.run() == writer.run();
            if copy.is_plain() || catalog.held_in(&copy.id(), &is_ours)?.is_none() {
                bytes += u64::from(copy.entry().chunk_bytes());
                job.push((copy, as_plain.contains(&place)));
            }
        }
        let is_last = job.is_empty();
        let reader = catalog.clone();
        queue.push(1, move || {
            let read =
                job.into_iter().map(|(copy, as_plain)| Checked::read(&reader, copy, as_plain));
            read.filter(|read| !read.as_ref().is_err_and(larder_repo::Error::is_damage))
                .collect::<Result<Vec<_>>>()
        });
        while let Some(chunks) = queue.pop_over(if is_last { 0 } else { ahead }) {
            for chunk in chunks? {
                context.observer.advance(chunk.copy.share_bytes());
                chunk.put(writer)?;
            }
        }
        if is_last {
            writer.flush()?;
            return catalog.index_new_packs().map(drop);
        }
    }
}
