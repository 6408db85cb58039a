//! What the frames depend on, and how often a restore fetches them.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use larder_pack::Preamble;
use larder_repo::testing::{random_bytes, text_bytes};
use larder_repo::{PackKind, Settings, Workers};
use larder_store::FileId;
use larder_store::testing::Call;

use crate::support::Rig;

fn fill(rig: &Rig) {
    rig.write("large", &[text_bytes(1, 9 << 20), random_bytes(2, 2 << 20)].concat());
    for number in 0..300 {
        rig.write(&format!("{}/{number}", number % 7), &text_bytes(number % 250, 20_000));
    }
}

/// The hash of each content pack's frames, as they are stored.
fn ciphertexts(rig: &Rig) -> BTreeSet<FileId> {
    let packs = rig.open().catalog().unwrap().packs();
    let frames = |pack: &[u8]| {
        let preamble = Preamble::parse(pack).unwrap();
        FileId::of(&pack[preamble.layout.end..preamble.footer.start])
    };
    let contents = packs.iter().filter(|pack| pack.kind() == PackKind::Content);
    contents.map(|pack| frames(&rig.store.files()[&pack.id().file()])).collect()
}

#[test]
fn frames_depend_on_the_input_and_the_key_and_not_on_the_threads() {
    let mut rig = Rig::new(Settings::default());
    let (empty, other_key) =
        (rig.store.duplicate(), Rig::with_keys(2, Settings::default()).store.duplicate());
    let mut two_nights = |store, threads: usize| {
        rig.store = Arc::new(store);
        rig.context.workers = Workers::new(threads.try_into().unwrap());
        fill(&rig);
        rig.backup();
        let mut large = std::fs::read(rig.path("large")).unwrap();
        large.iter_mut().step_by(50_000).for_each(|byte| *byte ^= 1);
        rig.write("large", &large);
        assert!(rig.backup().stored.delta_chunks > 50);
        ciphertexts(&rig)
    };
    let serial = two_nights(empty.duplicate(), 1);
    assert_eq!(serial.len(), 2);
    assert_eq!(two_nights(empty.duplicate(), 2), serial);
    assert_eq!(two_nights(empty.duplicate(), 7), serial);
    assert!(two_nights(other_key, 1).is_disjoint(&serial));
}

#[test]
fn a_restore_fetches_each_frame_once() {
    let mut rig = Rig::new(Settings::default());
    rig.context.workers = Workers::new(3.try_into().unwrap());
    fill(&rig);
    rig.backup();
    for number in (0..300).step_by(3) {
        let bytes = [&text_bytes(number % 250, 20_000)[..], b"more"].concat();
        rig.write(&format!("{}/{number}", number % 7), &bytes);
    }
    rig.backup();
    rig.calls.lock().clear();
    rig.assert_restores();

    let calls = rig.calls.lock();
    let reads: Vec<_> = calls.iter().filter(|call| matches!(call, Call::Read(..))).collect();
    assert!(reads.len() > 15);
    let distinct: HashSet<_> = reads.iter().map(|call| format!("{call:?}")).collect();
    assert_eq!(distinct.len(), reads.len());
}
