//! Objects in an S3 bucket.
//!
//! Only plain requests are used, which every store has: no conditional write, no batch delete and
//! no multipart upload. Each attempt has a deadline that covers its body.

use std::collections::BTreeMap;
use std::error::Error;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aws_config::environment::EnvironmentVariableRegionProvider;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::retry::RetryConfig;
use aws_sdk_s3::config::http::HttpResponse;
use aws_sdk_s3::config::{
    Credentials, Region, RequestChecksumCalculation, ResponseChecksumValidation,
    StalledStreamProtectionConfig,
};
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};
use bytes::Bytes;
use prometheus::IntCounterVec;

use crate::error::Cause;
use crate::{Failure, OpenError};

const ATTEMPTS: u32 = 4;
const FIRST_RETRY_WAIT: Duration = Duration::from_millis(50);
/// An attempt may take this long, and the time that its bytes need at the slowest speed.
const ATTEMPT_DEADLINE: Duration = Duration::from_secs(5);
const SLOWEST_BYTES_PER_SECOND: u64 = 128 * 1024;
/// About the size of a page of 1,000 keys.
const LISTING_BYTES: u64 = 512 * 1024;
/// What stores that have no regions expect in a signature.
const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Default)]
pub struct Bucket {
    pub name: String,
    /// What every key starts with: nothing, or a path that ends with a slash.
    pub prefix: String,
    /// The default comes from the environment.
    pub region: Option<String>,
    /// An access key's id and secret. The default is the AWS default chain.
    pub credentials: Option<(String, String)>,
    /// `None` means AWS.
    pub endpoint: Option<String>,
    /// The default is true with an endpoint.
    pub path_style: Option<bool>,
}

/// Why one attempt failed.
enum Fault {
    Full,
    Lasting(Cause),
    Passing(Cause),
}

fn cause(error: impl Into<Box<dyn Error + Send + Sync>>) -> Cause {
    error.into().into()
}

impl<E> From<SdkError<E, HttpResponse>> for Fault
where
    E: Error + ProvideErrorMetadata + Send + Sync + 'static,
{
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        let status = error.raw_response().map(|response| response.status().as_u16());
        let Some(status @ 300..) = status else { return Self::Passing(Arc::new(error)) };
        // The rest of the answer may repeat the access key.
        let code = error.code().unwrap_or("no code");
        let said = cause(format!("the store answered {status} ({code})"));
        match (status, code) {
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => Self::Full,
            (408 | 429 | 500.., _) | (_, "RequestTimeout") => Self::Passing(said),
            _ => Self::Lasting(said),
        }
    }
}

pub(super) struct Client {
    s3: aws_sdk_s3::Client,
    bucket: String,
    prefix: String,
    requests: IntCounterVec,
}

impl Client {
    pub(super) async fn new(bucket: &Bucket, requests: IntCounterVec) -> Result<Self, OpenError> {
        let http = aws_smithy_http_client::Builder::new();
        let is_plain = bucket.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
        // The SDK does not cope with a system that has no certificate authorities.
        let http = match rustls_native_certs::load_native_certs().certs.is_empty() {
            false => http.tls_provider(Provider::Rustls(CryptoMode::Ring)).build_https(),
            true if is_plain => http.build_http(),
            true => return Err(OpenError::NoAuthorities),
        };
        let region = match bucket.endpoint {
            // The default chain would go on to ask the EC2 metadata service.
            Some(_) => RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
                .or_else(ProfileFileRegionProvider::new()),
            None => RegionProviderChain::default_provider(),
        };
        let region = RegionProviderChain::first_try(bucket.region.clone().map(Region::new))
            .or_else(region)
            .or_else(DEFAULT_REGION);
        let mut shared = aws_config::from_env().http_client(http).region(region);
        if let Some((id, secret)) = &bucket.credentials {
            shared = shared.credentials_provider(Credentials::new(id, secret, None, None, "given"));
        }
        let shared = shared.load().await;
        let mut config = aws_sdk_s3::config::Builder::from(&shared)
            .retry_config(RetryConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .force_path_style(bucket.path_style.unwrap_or(bucket.endpoint.is_some()));
        if let Some(endpoint) = &bucket.endpoint {
            // Several stores refuse the SDK's optional checksums. Every read checks our own.
            config = config
                .endpoint_url(endpoint)
                .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
                .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
        }
        let s3 = aws_sdk_s3::Client::from_conf(config.build());
        Ok(Self { s3, bucket: bucket.name.clone(), prefix: bucket.prefix.clone(), requests })
    }

    pub(super) async fn put(&self, key: &str, content: Bytes) -> Result<(), Failure> {
        let attempt = || async {
            let put = self.s3.put_object().bucket(&self.bucket).key(self.full(key));
            put.body(content.clone().into()).send().await?;
            Ok(())
        };
        self.retry("write", key, content.len() as u64, attempt).await
    }

    pub(super) async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, Failure> {
        let attempt = || async {
            let get = self.s3.get_object().bucket(&self.bucket).key(self.full(key));
            match get.range(format!("bytes={}-{}", range.start, range.end - 1)).send().await {
                Ok(object) => match object.body.collect().await {
                    Ok(body) => Ok(Some(body.into_bytes())),
                    Err(error) => Err(Fault::Passing(Arc::new(error))),
                },
                Err(error) if error.code() == Some("NoSuchKey") => Ok(None),
                Err(error) if error.code() == Some("InvalidRange") => Ok(Some(Bytes::new())),
                Err(error) => Err(error.into()),
            }
        };
        self.retry("read", key, range.end - range.start, attempt).await
    }

    pub(super) async fn has_any(&self, folder: &str) -> Result<bool, Failure> {
        let attempt = || async {
            let list =
                self.s3.list_objects_v2().bucket(&self.bucket).prefix(self.full(folder) + "/");
            Ok(!list.max_keys(1).send().await?.contents().is_empty())
        };
        self.retry("list", folder, 0, attempt).await
    }

    pub(super) async fn delete(&self, key: &str) -> Result<(), Failure> {
        let attempt = || async {
            match self.s3.delete_object().bucket(&self.bucket).key(self.full(key)).send().await {
                Err(error) if error.code() != Some("NoSuchKey") => Err(error.into()),
                _ => Ok(()),
            }
        };
        self.retry("delete", key, 0, attempt).await
    }

    pub(super) async fn list(&self, folder: &str) -> Result<BTreeMap<String, u64>, Failure> {
        let (mut found, mut token) = (BTreeMap::new(), None);
        loop {
            let list =
                self.s3.list_objects_v2().bucket(&self.bucket).prefix(self.full(folder) + "/");
            let list = list.set_continuation_token(token);
            let attempt = || async { Ok(list.clone().send().await?) };
            let page = self.retry("list", folder, LISTING_BYTES, attempt).await?;
            found.extend(page.contents().iter().filter_map(|object| {
                let key = object.key()?.strip_prefix(&self.prefix).filter(|k| !k.ends_with('/'))?;
                Some((key.to_owned(), u64::try_from(object.size()?).ok()?))
            }));
            token = page.next_continuation_token.filter(|token| !token.is_empty());
            if token.is_none() {
                return Ok(found);
            }
        }
    }

    fn full(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    async fn retry<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        action: &'static str,
        key: &str,
        bytes: u64,
        attempt: impl Fn() -> F,
    ) -> Result<T, Failure> {
        let deadline = ATTEMPT_DEADLINE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let timed_out = |_| Err(Fault::Passing(cause(format!("no answer within {deadline:?}"))));
        let mut attempts = 0;
        loop {
            let result = tokio::time::timeout(deadline, attempt()).await.unwrap_or_else(timed_out);
            let outcome = if result.is_ok() { "ok" } else { "failed" };
            self.requests.with_label_values(&[action, outcome]).inc();
            attempts += 1;
            match result {
                Ok(value) => return Ok(value),
                Err(Fault::Full) => return Err(Failure::Full),
                Err(Fault::Passing(_)) if attempts < ATTEMPTS => {}
                Err(Fault::Passing(source) | Fault::Lasting(source)) => {
                    let object = format!("{key} in the bucket {}", self.bucket);
                    return Err(Failure::Objects { action, object, source });
                }
            }
            let wait = FIRST_RETRY_WAIT * 4u32.pow(attempts - 1);
            tokio::time::sleep(wait.mul_f64(rand::random_range(0.5..1.5))).await;
        }
    }
}
