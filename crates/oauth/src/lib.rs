//! Gets the tokens for Kafka's OAUTHBEARER login. No error quotes a token or a secret.

mod aws;
mod file;
mod jwt;
mod oidc;

use std::path::PathBuf;

pub use aws::AwsSettings;
pub use oidc::OidcSettings;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use spanloom_config::units::Secret;
use spanloom_model::Millis;

/// For a token that does not say when it expires. It is replaced long before.
const ASSUMED_LIFETIME: Millis = 5 * 60_000;
/// Bounds a token file, and the answer of a token server.
const MAX_TOKEN_BYTES: u64 = 256 << 10;

#[derive(Clone, Debug)]
pub struct Token {
    pub value: Secret,
    pub expires: Millis,
}

#[derive(Clone, Debug)]
pub enum TokenSource {
    Oidc(OidcSettings),
    File(PathBuf),
    Aws(AwsSettings),
}

impl TokenSource {
    /// Blocks, and so must not be called from an asynchronous task.
    pub fn fetch(&self) -> Result<Token, String> {
        let now = spanloom_model::time::now();
        let token = match self {
            Self::Oidc(settings) => oidc::fetch(settings, now).map_err(|cause| format!("kafka.sasl.oidc: {cause}")),
            Self::File(path) => {
                file::read(path, now).map_err(|cause| format!("kafka.sasl.token_file {}: {cause}", path.display()))
            }
            Self::Aws(settings) => aws::fetch(settings).map_err(|cause| format!("kafka.sasl.aws: {cause}")),
        }?;
        if token.expires <= now {
            return Err("the OAUTHBEARER token has expired; check its source, and this host's clock".into());
        }
        Ok(token)
    }
}

/// Escapes all but the unreserved characters of RFC 3986.
fn url_encode(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, ESCAPED).to_string()
}
