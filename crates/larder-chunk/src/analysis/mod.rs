//! Comparing ways of cutting and of naming chunks on the same data. No repository uses any of this.

mod fingerprint;
mod sliding;

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

pub use self::fingerprint::Fingerprint;
use self::fingerprint::{Print, Printer};
use self::sliding::{Sliding, Token};
use crate::{ChunkHasher, ChunkId, Chunker, Chunking, Segment, Stitcher};

/// Besides its fingerprint, an entry of an index has a length and a location.
const ENTRY_BYTES: u64 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    WholeFiles,
    Chunker(Chunking),
    /// Fixed blocks with a dictionary of runs, and a search for them between block boundaries.
    Sliding {
        block_bytes: usize,
    },
}

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Tally {
    pub bytes: u64,
    /// For `Sliding`, a reference to a run counts as one.
    pub chunks: u64,
    pub unique_chunks: u64,
    pub unique_bytes: u64,
    pub index_bytes: u64,
    /// Different chunks, by BLAKE3, that the fingerprint takes for one seen before.
    pub false_matches: u64,
    /// Cutting, and telling duplicates by BLAKE3.
    pub cutting_time: Duration,
    /// The fingerprints of the unique chunks.
    pub hashed_bytes: u64,
    pub hashing_time: Duration,
}

/// A fixed key, so that the same data gives the same figures.
fn chunker(chunking: Chunking) -> Chunker {
    Chunker::new(chunking, &[0; 32], ChunkHasher::new(&[0; 32]))
}

enum Cutter<'a> {
    WholeFiles(Box<(blake3::Hasher, Printer)>),
    Chunker(&'a Chunker, Stitcher<'a>),
    Sliding(Sliding),
}

struct Counter {
    fingerprint: Fingerprint,
    ids: HashSet<ChunkId>,
    prints: HashSet<Print>,
    tally: Tally,
}

impl Counter {
    fn count(&mut self, id: ChunkId, bytes: u64, print: impl FnOnce(&mut Tally) -> Print) {
        self.tally.chunks += 1;
        if self.ids.insert(id) {
            self.tally.unique_chunks += 1;
            self.tally.unique_bytes += bytes;
            self.tally.false_matches += u64::from(!self.prints.insert(print(&mut self.tally)));
        }
    }

    fn count_chunk(&mut self, id: ChunkId, chunk: &[u8]) -> Result<(), Infallible> {
        let mut printer = Printer::new(self.fingerprint);
        self.count(id, chunk.len() as u64, |tally| {
            printer.update(chunk, tally);
            printer.finish()
        });
        Ok(())
    }

    fn count_token(&mut self, token: Token) {
        match token {
            Token::Literal(id, bytes) => _ = self.count_chunk(id, bytes),
            Token::Reference(_) => self.tally.chunks += 1,
        }
    }
}

/// One method at work. It is given each file in parts, and told where the file ends.
pub struct Analysis<'a> {
    cutter: Cutter<'a>,
    counter: Counter,
}

impl<'a> Analysis<'a> {
    /// `chunker` is a place to keep the method's chunker, if it has one.
    pub fn new(method: Method, fingerprint: Fingerprint, chunker: &'a mut Option<Chunker>) -> Self {
        let cutter = match method {
            Method::WholeFiles => {
                Cutter::WholeFiles(Box::new((blake3::Hasher::new(), Printer::new(fingerprint))))
            }
            Method::Chunker(chunking) => {
                let chunker = chunker.insert(self::chunker(chunking));
                Cutter::Chunker(chunker, Stitcher::new(chunker))
            }
            Method::Sliding { block_bytes } => Cutter::Sliding(Sliding::new(block_bytes)),
        };
        Self {
            cutter,
            counter: Counter {
                fingerprint,
                ids: HashSet::new(),
                prints: HashSet::new(),
                tally: Tally::default(),
            },
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let (began, counter) = (Instant::now(), &mut self.counter);
        match &mut self.cutter {
            Cutter::WholeFiles(file) => {
                file.0.update(bytes);
                file.1.update(bytes, &mut counter.tally);
            }
            Cutter::Chunker(chunker, stitcher) => {
                let Ok(()) = stitcher.push(&Segment::cut(chunker, bytes.to_vec()), |cut, chunk| {
                    counter.count_chunk(cut.id, chunk)
                });
            }
            Cutter::Sliding(sliding) => {
                sliding.push(bytes, false, |token| counter.count_token(token))
            }
        }
        counter.tally.bytes += bytes.len() as u64;
        counter.tally.cutting_time += began.elapsed();
    }

    pub fn end_file(&mut self) {
        let (began, counter) = (Instant::now(), &mut self.counter);
        match &mut self.cutter {
            Cutter::WholeFiles(file) => {
                let (hasher, printer) = std::mem::replace(
                    &mut **file,
                    (blake3::Hasher::new(), Printer::new(counter.fingerprint)),
                );
                if hasher.count() > 0 {
                    counter.count(ChunkId(hasher.finalize().into()), hasher.count(), |_| {
                        printer.finish()
                    });
                }
            }
            Cutter::Chunker(_, stitcher) => {
                let Ok(()) = stitcher.finish(|cut, chunk| counter.count_chunk(cut.id, chunk));
            }
            Cutter::Sliding(sliding) => sliding.push(&[], true, |token| counter.count_token(token)),
        }
        counter.tally.cutting_time += began.elapsed();
    }

    pub fn tally(&self) -> Tally {
        let (mut tally, entry_bytes) =
            (self.counter.tally, self.counter.fingerprint.bytes() + ENTRY_BYTES);
        let runs =
            if let Cutter::Sliding(sliding) = &self.cutter { sliding.run_count() } else { 0 };
        tally.index_bytes = (tally.unique_chunks + runs) * entry_bytes;
        tally.cutting_time = tally.cutting_time.saturating_sub(tally.hashing_time);
        tally
    }
}
