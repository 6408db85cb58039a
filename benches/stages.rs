//! The speed of each stage of a backup on one core: `cargo bench -p larder-pack [-- FILE]`.
//!
//! Compression depends on the data, so give it a file of your own. Without one it takes random bytes.

use std::hint::black_box;
use std::io::Read;
use std::time::Instant;

use larder_chunk::{ChunkHasher, ChunkId, Chunker, Chunking, delta};
use larder_crypto::{Keys, OsEntropy};
use larder_pack::envelope::{self, Kind};
use larder_pack::parity::Parity;
use larder_pack::{Compression, FrameBuilder, PackKind};

const SAMPLE_BYTES: usize = 32 << 20;

/// Prints the best of five runs.
fn measure<T>(stage: &str, bytes: usize, mut work: impl FnMut() -> T) {
    let run = |_| {
        let began = Instant::now();
        black_box(work());
        began.elapsed().as_secs_f64()
    };
    let seconds = (0..5).map(run).fold(f64::MAX, f64::min);
    println!("{stage:<24}{:>8.0} MB/s", bytes as f64 / seconds / 1e6);
}

fn sample() -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match std::env::args().skip(1).find(|argument| !argument.starts_with("--")) {
        Some(path) => {
            _ = std::fs::File::open(path)?.take(SAMPLE_BYTES as u64).read_to_end(&mut bytes)?
        }
        None => bytes.resize_with(SAMPLE_BYTES, || fastrand::u8(..)),
    }
    Ok(bytes)
}

fn main() -> std::io::Result<()> {
    let (data, keys, hasher) = (sample()?, Keys::generate(&OsEntropy), ChunkHasher::new(&[1; 32]));
    let chunker = Chunker::new(Chunking::default(), &[2; 32], hasher.clone());
    let seal = |compression| {
        let frame = |payload| {
            let mut frame = FrameBuilder::default();
            frame.push(ChunkId([0; 32]), payload, None);
            frame.seal(PackKind::Content, compression, &keys)
        };
        data.chunks(1 << 20).map(frame).collect::<Vec<_>>()
    };
    let (frames, mut edited) = (seal(Compression::default()), data.clone());
    edited.iter_mut().step_by(5000).for_each(|byte| *byte ^= 1);

    measure("hash", data.len(), || {
        data.chunks(64 << 10).map(|chunk| hasher.id(chunk)).collect::<Vec<_>>()
    });
    measure("cut and hash", data.len(), || chunker.cut_all(&data));
    measure("seal", data.len(), || seal(Compression::Off));
    measure("compress and seal", data.len(), || seal(Compression::default()));
    measure("open and decompress", data.len(), || {
        frames.iter().all(|frame| frame.reopen(PackKind::Content, &keys).is_ok())
    });
    measure("encode deltas", data.len(), || {
        let pairs = data.chunks(64 << 10).zip(edited.chunks(64 << 10));
        pairs.filter_map(|(base, target)| delta::encode(base, target, usize::MAX)).count()
    });
    measure("parity", data.len(), || envelope::wrap(Kind::Pack, &data, Parity::default()));
    Ok(())
}
