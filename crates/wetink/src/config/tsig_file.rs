//! A TSIG key's `secret-file`: the secret alone, or BIND's `key` statements as `tsig-keygen` writes
//! them. No error quotes the file, since any word of it may be a secret.

use std::path::Path;

use anyhow::{Context, Result, bail};
use data_encoding::BASE64;
use wetink_wire::NameBuf;
use zeroize::Zeroizing;

use super::{secrets, values};

const EXPECTED: &str =
    "it must hold the secret alone, in base64, or a `key` statement as `tsig-keygen` writes it";

pub struct TsigFile {
    pub secret: Zeroizing<Vec<u8>>,
    /// Only a `key` statement has this.
    pub algorithm: Option<&'static str>,
}

/// Reads the key `name`.
pub fn read(path: &Path, name: &NameBuf) -> Result<TsigFile> {
    parse(&secrets::read(path)?, name)
}

fn parse(text: &str, wanted: &NameBuf) -> Result<TsigFile> {
    if !text.contains('{') {
        return Ok(TsigFile { secret: decode(text).context(EXPECTED)?, algorithm: None });
    }
    let tokens = tokens(text).context(EXPECTED)?;
    for statement in tokens.chunks(11) {
        let (["key", name, "{", "algorithm", algorithm, ";", "secret", secret, ";", "}", ";"]
        | ["key", name, "{", "secret", secret, ";", "algorithm", algorithm, ";", "}", ";"]) =
            statement
        else {
            bail!(EXPECTED);
        };
        if values::zone_name(name).is_ok_and(|name| name == *wanted) {
            let algorithm = values::tsig_algorithm(algorithm)
                .or_else(|expected| bail!("the key's algorithm is not supported: {expected}"))?;
            let secret = decode(secret).context("the key's secret is not in base64")?;
            return Ok(TsigFile { secret, algorithm: Some(algorithm) });
        }
    }
    bail!("it has no key named {wanted}; the table must have the name of its key")
}

fn decode(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let secret = BASE64.decode(text.trim().as_bytes()).ok().map(Zeroizing::new);
    secret.filter(|secret| !secret.is_empty())
}

/// The words and punctuation of `named.conf`, unless a string or a comment is left open.
fn tokens(text: &str) -> Option<Vec<&str>> {
    let is_punctuation = |c: char| matches!(c, '{' | '}' | ';');
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        if rest.starts_with('#') || rest.starts_with("//") {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
        } else if let Some(comment) = rest.strip_prefix("/*") {
            (_, rest) = comment.split_once("*/")?;
        } else {
            let token;
            (token, rest) = if let Some(quoted) = rest.strip_prefix('"') {
                quoted.split_once('"')?
            } else if rest.starts_with(is_punctuation) {
                rest.split_at(1)
            } else {
                let end = rest.find(|c: char| c.is_whitespace() || is_punctuation(c));
                rest.split_at(end.unwrap_or(rest.len()))
            };
            tokens.push(token);
        }
        rest = rest.trim_start();
    }
    Some(tokens)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &str = "# Two keys.\r\nkey \"one\" {\r\n\talgorithm hmac-sha256; // usual\r\n\
                        \tsecret \"////\";\r\n};\r\n/* key \"three\" { */\
                        key Two.Test.{secret AQID;algorithm \"HMAC-SHA512\";};";

    fn key(text: &str, name: &str) -> Result<(Vec<u8>, Option<&'static str>)> {
        parse(text, &values::zone_name(name).unwrap())
            .map(|file| (file.secret.to_vec(), file.algorithm))
    }

    #[test]
    fn a_key_is_found_by_its_name_among_comments() {
        assert_eq!(key(KEYS, "one").unwrap(), (vec![255; 3], Some("hmac-sha256")));
        assert_eq!(key(KEYS, "two.test").unwrap(), (vec![1, 2, 3], Some("hmac-sha512")));
        assert!(key(KEYS, "three").unwrap_err().to_string().contains("no key named three."));
    }

    #[test]
    fn a_file_that_is_cut_off_is_refused_without_being_quoted() {
        for length in 0..KEYS.len() {
            let error = format!("{:#}", key(&KEYS[..length], "two.test").unwrap_err());
            assert!(!error.contains("AQID") && !error.contains("////"), "{error}");
        }
    }
}
