//! Carries the requests of `object_store`, and judges the answers before it sees them.

use std::sync::Arc;

use http::StatusCode;
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use crate::remote::failure;
use crate::remote::http::{Http, refusal};
use crate::{Cause, Result};

#[derive(Clone)]
pub(super) struct Transport(pub(super) Arc<Http>);

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Transport")
    }
}

fn element<'a>(xml: &'a [u8], name: &str) -> Option<&'a str> {
    Some(str::from_utf8(xml).ok()?.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}

/// `object_store` would take an unrelated page for an empty listing, and a cut one for the whole.
fn is_a_usable_page(xml: &[u8]) -> bool {
    let has_token = element(xml, "NextContinuationToken").is_some_and(|token| !token.is_empty());
    element(xml, "IsTruncated").is_some_and(|is_cut| is_cut.trim() == "false" || has_token)
}

impl Transport {
    pub(super) async fn send(&self, request: HttpRequest) -> Result<HttpResponse> {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        let (head, body) = request.into_parts();
        let bytes = body.collect().await.map_err(|error| failure(Cause::Other, error))?.to_bytes();
        let response = self.0.exchange(http::Request::from_parts(head, bytes)).await?;
        let (status, body) = (response.status(), response.body());
        let region =
            response.headers().get("x-amz-bucket-region").and_then(|region| region.to_str().ok());
        match (status, region.or_else(|| element(body, "Region").filter(|_| !status.is_success())))
        {
            (StatusCode::MOVED_PERMANENTLY | StatusCode::BAD_REQUEST, Some(region)) => {
                let code = element(body, "Code").unwrap_or_default();
                Err(failure(
                    Cause::Refused,
                    format_args!("{code:.80}; the bucket's region is {region:.40}, see AWS_REGION"),
                ))
            }
            _ if !status.is_success() => Err(refusal(status, element(body, "Code"))),
            _ if is_listing && !is_a_usable_page(body) => {
                Err(failure(Cause::Other, "the server's listing is incomplete"))
            }
            _ => Ok(response.map(Into::into)),
        }
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> std::result::Result<HttpResponse, HttpError> {
        self.send(request).await.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
    }
}
