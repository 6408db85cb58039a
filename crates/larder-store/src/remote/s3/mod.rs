//! S3, and the stores that speak its protocol.
//!
//! `object_store` builds and signs the requests. They travel through our own client, so that limits,
//! stalls and retries work as for every other back end.

mod transport;

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsAuthorizer};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use reqwest::Url;

use self::transport::Transport;
use super::http::Http;
use super::{Backend, failure};
use crate::location::unusable;
use crate::{Cause, Error, FileId, FileName, Folder, Listed, Options, Result};

pub(crate) struct S3 {
    client: AmazonS3,
    transport: Transport,
    location: String,
    /// Empty, or with a final slash.
    prefix: String,
    bucket_url: String,
    region: String,
    /// Cleared if the store turns out not to know `If-None-Match`.
    has_conditional_writes: AtomicBool,
}

/// The endpoint, if there is one, and then the bucket and the prefix.
fn parse(place: &str) -> Result<(Option<String>, String, String)> {
    let wrong = || {
        unusable(
            "expected s3://BUCKET/PREFIX or s3:https://HOST/BUCKET/PREFIX, with credentials in AWS_* variables",
        )
    };
    let (endpoint, path) = match place.strip_prefix("//") {
        Some(path) => (None, path),
        None => {
            let (scheme, rest) = place.split_once("://").unwrap_or(("https", place));
            let (host, path) = rest.split_once('/').ok_or_else(wrong)?;
            let url = Url::parse(&format!("{scheme}://{host}"))
                .ok()
                .filter(|_| matches!(scheme, "http" | "https"));
            (
                Some(url.ok_or_else(wrong)?.origin().ascii_serialization())
                    .filter(|_| !host.contains('@')),
                path,
            )
        }
    };
    let mut names = path.split('/').filter(|name| !name.is_empty());
    let is_name = |name: &&str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    let bucket = names
        .next()
        .filter(is_name)
        .filter(|_| endpoint.is_some() || place.starts_with("//"))
        .ok_or_else(wrong)?;
    let prefix: String = names.map(|name| format!("{name}/")).collect();
    Path::parse(&prefix).map_err(|_| wrong())?;
    Ok((endpoint, bucket.to_owned(), prefix))
}

/// Applies the `AWS_*` variables, and fails unless there is some source of credentials.
fn builder_from_variables(options: &Options) -> Result<AmazonS3Builder> {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in options.aws_variables.iter().filter(|(_, value)| !value.is_empty()) {
        // `object_store` panics on what cannot stand in a header.
        if value.contains(|c: char| !c.is_ascii() || c.is_ascii_control()) {
            return Err(failure(
                Cause::Refused,
                format_args!("{name} holds a line break or another odd character"),
            ));
        }
        builder = name
            .to_ascii_lowercase()
            .parse()
            .into_iter()
            .fold(builder, |builder, key| builder.with_config(key, value));
    }
    let has = |key| builder.get_config_value(&key).is_some();
    if !(has(Key::AccessKeyId) && has(Key::SecretAccessKey) || options.instance_credentials) {
        let why = "S3 needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or else `--s3-instance-credentials`";
        return Err(failure(Cause::Refused, why));
    }
    Ok(builder)
}

fn bucket_url(endpoint: &str, bucket: &str) -> Result<String> {
    let url = format!("{}/{bucket}", endpoint.trim_end_matches('/'));
    let is_http = |url: Url| matches!(url.scheme(), "http" | "https");
    if !(Url::parse(&url).is_ok_and(is_http) && url.parse::<http::Uri>().is_ok()) {
        return Err(unusable(
            "the endpoint or the region in the AWS_* variables does not make a URL",
        ));
    }
    Ok(url)
}

impl S3 {
    pub(crate) fn new(place: &str, options: &Options) -> Result<Self> {
        let (endpoint, bucket, prefix) = parse(place)?;
        let builder = builder_from_variables(options)?;
        let region = builder.get_config_value(&Key::Region).unwrap_or_else(|| "us-east-1".into());
        let endpoint = (endpoint.or_else(|| builder.get_config_value(&Key::S3Endpoint)))
            .or_else(|| builder.get_config_value(&Key::Endpoint))
            .unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let bucket_url = bucket_url(&endpoint, &bucket)?;

        let is_secure = !endpoint.starts_with("http:") || options.instance_credentials;
        let transport = Transport(Http::new(options, is_secure, |builder| builder.http1_only())?);
        let client = (builder
            .with_config(Key::S3Endpoint, endpoint)
            .with_bucket_name(bucket)
            .with_region(&region))
        .with_allow_http(true)
        .with_disable_bulk_delete(true)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        .with_http_connector(transport.clone())
        .build()
        .map_err(unusable)?;
        let (location, has_conditional_writes) = (format!("s3:{place}"), AtomicBool::new(true));
        Ok(Self { client, transport, location, prefix, bucket_url, region, has_conditional_writes })
    }

    fn key(&self, name: FileName) -> Path {
        Path::parse(format!("{}{name}", self.prefix)).expect("the prefix has been parsed before")
    }

    async fn create_bucket(&self) -> Result<()> {
        let configuration = match &*self.region {
            "us-east-1" => String::new(),
            region => format!(
                "<CreateBucketConfiguration><LocationConstraint>{region}</LocationConstraint></CreateBucketConfiguration>"
            ),
        };
        let mut request =
            http::Request::put(&self.bucket_url).body(configuration.into()).map_err(unusable)?;
        let credential = self.client.credentials().get_credential().await.map_err(ours)?;
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .try_authorize(&mut request, None)
            .map_err(ours)?;
        self.transport.send(request).await.map(drop)
    }
}

/// Finds the error that our transport gave to `object_store`.
fn ours(error: object_store::Error) -> Error {
    let first: &(dyn std::error::Error + 'static) = &error;
    let found = std::iter::successors(Some(first), |error| error.source())
        .find_map(|error| error.downcast_ref::<Error>());
    found.cloned().unwrap_or_else(|| failure(Cause::Other, &error))
}

impl Backend for S3 {
    fn location(&self) -> String {
        self.location.clone()
    }

    async fn prepare(&self) -> Result<()> {
        match self.list(Folder::Keys).await {
            Err(error) if error.cause == Cause::NotFound => self.create_bucket().await,
            listed => listed.map(drop),
        }
    }

    async fn create(&self, name: FileName, bytes: Bytes) -> Result<()> {
        let key = self.key(name);
        if self.has_conditional_writes.load(Ordering::Relaxed) {
            match self
                .client
                .put_opts(&key, bytes.clone().into(), PutMode::Create.into())
                .await
                .map_err(ours)
            {
                Err(error) if error.cause == Cause::Unsupported => {
                    self.has_conditional_writes.store(false, Ordering::Relaxed)
                }
                outcome => return outcome.map(drop),
            }
        }
        if name == FileName::Config && self.client.head(&key).await.is_ok() {
            return Err(failure(Cause::Exists, "it exists"));
        }
        self.client.put(&key, bytes.into()).await.map(drop).map_err(ours)
    }

    async fn read(&self, name: FileName, range: Range<u64>) -> Result<Vec<u8>> {
        let (key, start) = (self.key(name), range.start);
        let read = async {
            self.client
                .get_opts(&key, GetOptions::new().with_range(Some(range)))
                .await?
                .bytes()
                .await
        };
        match read.await.map_err(ours) {
            // Stores fail in various ways on a range that begins past the end.
            Err(error)
                if error.cause == Cause::Other
                    && self.client.head(&key).await.is_ok_and(|found| found.size <= start) =>
            {
                Ok(Vec::new())
            }
            outcome => outcome.map(Vec::from),
        }
    }

    async fn list(&self, folder: Folder) -> Result<Vec<Listed>> {
        let prefix = format!("{}{}/", self.prefix, folder.as_str());
        let (mut listed, mut tokens, mut page_token) = (Vec::new(), HashSet::new(), None);
        loop {
            let options = PaginatedListOptions { page_token, ..PaginatedListOptions::default() };
            let page = self.client.list_paginated(Some(&prefix), options).await.map_err(ours)?;
            listed.extend(page.result.objects.iter().filter_map(|object| {
                let id = FileId::parse(object.location.filename()?)?;
                (object.location == self.key(folder.file(id)))
                    .then_some(Listed { id, bytes: object.size })
            }));
            page_token = page.page_token.filter(|token| !token.is_empty());
            match &page_token {
                None => return Ok(listed),
                Some(token) if tokens.insert(FileId::of(token.as_bytes())) => {}
                Some(_) => {
                    return Err(failure(Cause::Other, "the server repeats a page of its listing"));
                }
            }
        }
    }

    async fn delete(&self, name: FileName) -> Result<()> {
        self.client.delete(&self.key(name)).await.map_err(ours)
    }
}
