//! Made-up text that compresses about as well as prose: a few words are very common, and most are rare.

use fastrand::Rng;

const WORDS: usize = 1_000;
const CONSONANTS: &[u8] = b"bcdfghlmnprstvw";
const VOWELS: &[u8] = b"aeiou";

pub(super) struct Vocabulary {
    words: Vec<String>,
}

impl Vocabulary {
    pub(super) fn new() -> Self {
        let mut rng = Rng::with_seed(0);
        Self { words: (0..WORDS).map(|_| word(&mut rng)).collect() }
    }

    /// Exactly `length` bytes of lower-case letters and spaces.
    pub(super) fn text(&self, rng: &mut Rng, length: usize) -> String {
        let mut text = String::with_capacity(length + 16);
        while text.len() < length {
            // A rank with a uniform logarithm follows Zipf's law.
            let rank = (WORDS as f64).powf(rng.f64()) as usize;
            text.push_str(&self.words[rank - 1]);
            text.push(' ');
        }
        text.truncate(length);
        text
    }
}

fn word(rng: &mut Rng) -> String {
    let alphabets = [CONSONANTS, VOWELS].into_iter().cycle().take(rng.usize(3..=10));
    alphabets.map(|letters| char::from(letters[rng.usize(..letters.len())])).collect()
}
