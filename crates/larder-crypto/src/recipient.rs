//! Seals a content pack's frame keys to the repository's public key, with HPKE (RFC 9180).

use std::convert::Infallible;

use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as X25519;
use hpke::rand_core::{TryCryptoRng, TryRng};
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use zeroize::Zeroizing;

use crate::{Entropy, Error, FrameKey, Keys};

/// Differs from every `Purpose` and from that of a frame.
const FRAME_KEYS: u8 = 0x81;

pub(crate) fn key_pair(entropy: &dyn Entropy) -> (Zeroizing<[u8; 32]>, [u8; 32]) {
    let (secret, public) = X25519::gen_keypair_with_rng(&mut Rng(entropy));
    (Zeroizing::new(secret.to_bytes().into()), public.to_bytes().into())
}

pub(crate) fn are_a_pair(secret: &[u8; 32], public: &[u8; 32]) -> bool {
    Deserializable::from_bytes(secret)
        .is_ok_and(|secret| X25519::sk_to_pk(&secret).to_bytes()[..] == public[..])
}

impl Keys {
    /// Any key can do this, but only a full key can undo it, and only with the same `layout`.
    pub fn wrap_frame_keys(
        &self,
        keys: &[FrameKey],
        layout: &[u8],
        entropy: &dyn Entropy,
    ) -> Result<Vec<u8>, Error> {
        let mut plaintext = Zeroizing::new(Vec::with_capacity(keys.len() * 32));
        keys.iter().for_each(|key| plaintext.extend(&key.0));
        let public = Deserializable::from_bytes(&self.content_public).map_err(inauthentic)?;
        let (encapsulated, sealed) =
            hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, X25519>(
                &OpModeS::Base,
                &public,
                &self.binding(&[FRAME_KEYS]),
                &plaintext,
                layout,
                &mut Rng(entropy),
            )
            .map_err(inauthentic)?;
        Ok([&encapsulated.to_bytes()[..], &sealed].concat())
    }

    pub fn unwrap_frame_keys(&self, wrapped: &[u8], layout: &[u8]) -> Result<Vec<FrameKey>, Error> {
        let secret = self.content_secret.as_ref().ok_or(Error::WriteOnly)?;
        let (encapsulated, sealed) = wrapped.split_at_checked(32).ok_or(Error::Inauthentic)?;
        let plaintext = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519>(
            &OpModeR::Base,
            &Deserializable::from_bytes(secret).map_err(inauthentic)?,
            &Deserializable::from_bytes(encapsulated).map_err(inauthentic)?,
            &self.binding(&[FRAME_KEYS]),
            sealed,
            layout,
        )
        .map(Zeroizing::new)
        .map_err(inauthentic)?;
        Ok(plaintext.as_chunks().0.iter().map(|key| FrameKey(*key)).collect())
    }
}

fn inauthentic(_: hpke::HpkeError) -> Error {
    Error::Inauthentic
}

struct Rng<'a>(&'a dyn Entropy);

impl TryRng for Rng<'_> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(u32::from_le_bytes(self.0.array()))
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(u64::from_le_bytes(self.0.array()))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill(bytes);
        Ok(())
    }
}

impl TryCryptoRng for Rng<'_> {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::OsEntropy;

    #[test]
    fn a_write_only_key_wraps_but_cannot_unwrap() {
        let full = Keys::generate(&OsEntropy);
        let mut writer = full.write_only();
        let wrapped = writer.wrap_frame_keys(&[FrameKey([9; 32])], b"layout", &OsEntropy).unwrap();
        assert_eq!(full.unwrap_frame_keys(&wrapped, b"layout").unwrap()[0].0, [9; 32]);
        assert_eq!(writer.unwrap_frame_keys(&wrapped, b"layout").err(), Some(Error::WriteOnly));

        // Nothing that the writer holds stands in for the missing secret.
        for candidate in writer.to_bytes().as_chunks().0 {
            writer.content_secret = Some(*candidate);
            assert_eq!(
                writer.unwrap_frame_keys(&wrapped, b"layout").err(),
                Some(Error::Inauthentic)
            );
        }
    }
}
