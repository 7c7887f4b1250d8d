//! A token that something else keeps fresh in a file, as Kubernetes does for a service account.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use spanloom_config::units::Secret;
use spanloom_model::Millis;

use crate::{ASSUMED_LIFETIME, MAX_TOKEN_BYTES, Token, jwt};

pub(crate) fn read(path: &Path, now: Millis) -> Result<Token, String> {
    let mut text = String::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TOKEN_BYTES + 1).read_to_string(&mut text))
        .map_err(|error| error.to_string())?;
    let value = text.trim_start_matches('\u{feff}').trim();
    if value.is_empty() {
        return Err("it is empty".into());
    }
    if text.len() as u64 > MAX_TOKEN_BYTES || !value.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("it must hold one token and nothing else".into());
    }
    Ok(Token { value: Secret::new(value), expires: jwt::expiry(value).unwrap_or(now + ASSUMED_LIFETIME) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token_in(text: &str) -> Result<(String, Millis), String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path(), 0).map(|token| (token.value.expose().into(), token.expires))
    }

    #[test]
    fn a_token_is_read_however_its_file_was_saved() {
        // The claims are {"exp":90}.
        let jwt = "e30.eyJleHAiOjkwfQ.c2ln";
        assert_eq!(token_in(&format!("\u{feff}{jwt}\r\n")), Ok((jwt.into(), 90_000)));
        assert_eq!(token_in("opaque\n"), Ok(("opaque".into(), ASSUMED_LIFETIME)));
    }

    #[test]
    fn a_file_with_anything_else_is_refused_and_not_quoted() {
        assert_eq!(token_in(" \n"), Err("it is empty".into()));
        assert_eq!(token_in("Bearer secret"), Err("it must hold one token and nothing else".into()));
    }
}
