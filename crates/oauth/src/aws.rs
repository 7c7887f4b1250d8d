//! Amazon MSK's IAM login: the token is a presigned URL for the action `kafka-cluster:Connect`, in base64.
//!
//! The `aws-msk-iam-sasl-signer` crate is built on the same two AWS crates, but links a second libcrypto and takes no
//! signing time, which a test against a known answer needs.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_http_client::tls::Provider;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::units::Secret;
use spanloom_model::time::millis;

use crate::{Token, url_encode};

const LIFETIME: Duration = Duration::from_secs(900);
const CREDENTIALS_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AwsSettings {
    /// The MSK cluster's region. The credentials come from AWS's standard chain.
    pub region: String,
}

impl AwsSettings {
    pub fn check(&self) -> Result<(), String> {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        if self.region.is_empty() || !self.region.bytes().all(is_allowed) {
            return Err("kafka.sasl.aws.region must be a region such as eu-west-1".into());
        }
        Ok(())
    }
}

pub(crate) fn fetch(settings: &AwsSettings) -> Result<Token, String> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
    let found =
        runtime.block_on(async { tokio::time::timeout(CREDENTIALS_TIMEOUT, credentials(&settings.region)).await });
    let credentials = found.map_err(|_| "no AWS credentials were found in time")??;
    presign(&settings.region, credentials, SystemTime::now())
}

async fn credentials(region: &str) -> Result<Credentials, String> {
    let client = aws_smithy_http_client::Builder::new().tls_provider(Provider::Rustls(CryptoMode::Ring)).build_https();
    let loader =
        aws_config::defaults(BehaviorVersion::latest()).http_client(client).region(Region::new(region.to_owned()));
    let provider = loader.load().await.credentials_provider().ok_or("there is no source of AWS credentials")?;
    provider.provide_credentials().await.map_err(|error| {
        // Deeper causes may quote a server's answer.
        let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
        format!("no AWS credentials: {error}{cause}")
    })
}

fn presign(region: &str, credentials: Credentials, time: SystemTime) -> Result<Token, String> {
    let expires = credentials.expiry().map_or(time + LIFETIME, |expiry| expiry.min(time + LIFETIME));
    let mut url = format!("https://kafka.{region}.amazonaws.com/?Action=kafka-cluster%3AConnect");
    let mut settings = SigningSettings::default();
    settings.signature_location = SignatureLocation::QueryParams;
    settings.expires_in = Some(LIFETIME);
    let identity = credentials.into();
    let parameters =
        SigningParams::builder().identity(&identity).region(region).name("kafka-cluster").time(time).settings(settings);
    let parameters = parameters.build().map_err(|error| error.to_string())?;
    let signed = SignableRequest::new("GET", url.clone(), std::iter::empty(), SignableBody::Bytes(&[]))
        .and_then(|request| sign(request, &parameters.into()))
        .map_err(|error| format!("cannot sign the token: {error}"))?;
    for (name, value) in signed.output().params() {
        url += &format!("&{name}={}", url_encode(value));
    }
    // As in AWS's own signers, it is added after signing.
    url += concat!("&User-Agent=spanloom%2F", env!("CARGO_PKG_VERSION"));
    Ok(Token {
        value: Secret::new(BASE64_URL_SAFE_NO_PAD.encode(url)),
        expires: millis(expires.duration_since(UNIX_EPOCH).unwrap_or_default()),
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// 2026-03-01T12:00:00Z.
    const SIGNING_TIME: Duration = Duration::from_secs(1_772_366_400);

    fn token(session_token: Option<&str>, expiry: Option<SystemTime>) -> Token {
        let credentials =
            Credentials::new("INVENTEDKEYID", "invented/secret+key", session_token.map(String::from), expiry, "test");
        presign("eu-west-1", credentials, UNIX_EPOCH + SIGNING_TIME).unwrap()
    }

    fn parameters(token: &Token) -> BTreeSet<String> {
        let url = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token.value.expose()).unwrap()).unwrap();
        let query = url.strip_prefix("https://kafka.eu-west-1.amazonaws.com/?").unwrap();
        query.split('&').filter(|parameter| !parameter.starts_with("User-Agent=")).map(String::from).collect()
    }

    /// The answers are those of AWS's `aws-msk-iam-sasl-signer-python` for the same credentials and time.
    #[test]
    fn the_token_is_the_one_that_the_signer_of_aws_makes() {
        let common = [
            "Action=kafka-cluster%3AConnect",
            "X-Amz-Algorithm=AWS4-HMAC-SHA256",
            "X-Amz-Credential=INVENTEDKEYID%2F20260301%2Feu-west-1%2Fkafka-cluster%2Faws4_request",
            "X-Amz-Date=20260301T120000Z",
            "X-Amz-Expires=900",
            "X-Amz-SignedHeaders=host",
        ];
        let expected = |own: &[&str]| BTreeSet::from_iter(common.iter().chain(own).map(|text| text.to_string()));
        assert_eq!(
            parameters(&token(None, None)),
            expected(&["X-Amz-Signature=ba08a5efc727bacb3ba94c7aed9c5a852996939f2463c30c5c5b435f05d9cb54"])
        );
        assert_eq!(
            parameters(&token(Some("invented/session+token=="), None)),
            expected(&[
                "X-Amz-Security-Token=invented%2Fsession%2Btoken%3D%3D",
                "X-Amz-Signature=c589a6dc3ae771fce6136649cf32b56af7069c689422747e9b80e0fc73ac00d0"
            ])
        );
    }

    #[test]
    fn the_token_expires_no_later_than_its_credentials() {
        let soon = SIGNING_TIME + Duration::from_secs(60);
        assert_eq!(token(None, None).expires, millis(SIGNING_TIME + LIFETIME));
        assert_eq!(token(None, Some(UNIX_EPOCH + soon)).expires, millis(soon));
    }
}
