//! One HTTP exchange: throttled, watched for stalls, bounded in size, and its failure classified.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use reqwest::{Body, Certificate, Client, ClientBuilder};

use super::failure;
use super::watch::Watch;
use crate::throttle::Limits;
use crate::{Cause, Error, Options, Result};

const PIECE_BYTES: usize = 64 << 10;
/// Enough for a REST listing of five million packs.
const MAX_RESPONSE_BYTES: usize = 512 << 20;

type Tuning = dyn Fn(ClientBuilder) -> ClientBuilder + Send + Sync;

pub(super) struct Http {
    /// Made again after a failure, so that the next attempt has a new connection.
    client: Mutex<Option<Client>>,
    tune: Box<Tuning>,
    limits: Limits,
    stall_timeout: Duration,
}

impl Http {
    /// With `is_secure` false, the system's certificates are not loaded, and need not exist.
    pub(super) fn new(
        options: &Options,
        is_secure: bool,
        tune: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        // It fails only if a provider is in place already.
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, and files travel encrypted already"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut roots = Vec::new();
        for pem in &options.root_certificates {
            let found = Certificate::from_pem_bundle(pem).ok().filter(|found| !found.is_empty());
            roots.extend(found.ok_or_else(|| {
                Error::new(Cause::Other, "use the CA file", "it has no PEM certificate")
            })?);
        }
        let tune = move |builder: ClientBuilder| {
            let uses_system_roots = is_secure && roots.is_empty();
            tune(if uses_system_roots { builder } else { builder.tls_certs_only(roots.clone()) })
        };
        let (limits, stall_timeout) = (options.limits.clone(), options.stall_timeout);
        Ok(Arc::new(Self { client: Mutex::default(), tune: Box::new(tune), limits, stall_timeout }))
    }

    fn client(&self) -> Result<Client> {
        let mut client = self.client.lock();
        if let Some(client) = &*client {
            return Ok(client.clone());
        }
        let builder = Client::builder()
            .user_agent(concat!("larder/", env!("CARGO_PKG_VERSION")))
            // A redirect would turn a write into a read that succeeds.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(30))
            .http2_adaptive_window(true);
        let built =
            (self.tune)(builder).build().map_err(|error| failure(Cause::Other, causes(&error)))?;
        Ok(client.insert(built).clone())
    }

    /// Any status is returned as a response.
    pub(super) async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Vec<u8>>> {
        let watch = Watch::new(self.stall_timeout);
        watch.guard(self.send(request, &watch)).await.inspect_err(|_| *self.client.lock() = None)
    }

    async fn send(&self, request: Request<Bytes>, watch: &Watch) -> Result<Response<Vec<u8>>> {
        let (head, bytes) = request.into_parts();
        let has_body = head.method == http::Method::PUT || head.method == http::Method::POST;
        let mut request = self.client()?.request(head.method, head.uri.to_string());
        if has_body {
            request = request.header(CONTENT_LENGTH, bytes.len()).body(self.metered(bytes, watch));
        }
        let mut response = request.headers(head.headers).send().await.map_err(broken)?;

        let expected_bytes = response.content_length().unwrap_or(0).min(64 << 20);
        let mut body = Vec::with_capacity(expected_bytes as usize);
        while let Some(piece) = response.chunk().await.map_err(broken)? {
            if body.len() + piece.len() > MAX_RESPONSE_BYTES {
                return Err(failure(Cause::Other, "the server's answer is absurdly long"));
            }
            body.extend_from_slice(&piece);
            watch.moved(piece.len(), &self.limits.download).await;
        }
        let mut answer = Response::new(body);
        *answer.status_mut() = response.status();
        *answer.headers_mut() = std::mem::take(response.headers_mut());
        Ok(answer)
    }

    fn metered(&self, bytes: Bytes, watch: &Watch) -> Body {
        let (watch, throttle) = (watch.clone(), self.limits.upload.clone());
        let starts = stream::iter((0..bytes.len()).step_by(PIECE_BYTES));
        Body::wrap_stream(starts.then(move |start| {
            let piece = bytes.slice(start..bytes.len().min(start + PIECE_BYTES));
            let (watch, throttle) = (watch.clone(), throttle.clone());
            async move {
                watch.moved(piece.len(), &throttle).await;
                Ok::<_, Infallible>(piece)
            }
        }))
    }
}

/// The innermost cause says most.
fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

fn broken(error: reqwest::Error) -> Error {
    let is_malformed = error.is_builder();
    match causes(&error.without_url()) {
        why if why.contains("certificate") => {
            failure(Cause::Refused, format_args!("{why}; a private authority needs `--cacert`"))
        }
        why => failure(if is_malformed { Cause::Other } else { Cause::Passing }, why),
    }
}

/// `code` is the service's own word for the error, if it has one.
pub(super) fn refusal(status: StatusCode, code: Option<&str>) -> Error {
    let cause = match (status.as_u16(), code) {
        (_, Some("QuotaExceeded" | "XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded"))
        | (413 | 507, _) => Cause::Full,
        (
            _,
            Some(
                "RequestTimeout"
                | "IncompleteBody"
                | "ConditionalRequestConflict"
                | "OperationAborted",
            ),
        ) => Cause::Passing,
        (401 | 403, _) => Cause::Refused,
        (404, _) => Cause::NotFound,
        (412, _) => Cause::Exists,
        (501, _) => Cause::Unsupported,
        (408 | 429 | 500 | 502..=504, _) => Cause::Passing,
        _ => Cause::Other,
    };
    let code = code.map(|code| format!(" ({code:.80})")).unwrap_or_default();
    let advice =
        if status == StatusCode::UNAUTHORIZED { "; check the user and the password" } else { "" };
    failure(cause, format_args!("the server says {status}{code}{advice}"))
}
