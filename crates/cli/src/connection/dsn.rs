//! The forms of a libpq connection string. Errors never repeat a value, which could be a password.

use anyhow::{Context, Result, bail};
use percent_encoding::percent_decode_str;

pub type Pairs = Vec<(String, String)>;

pub fn parse(dsn: &str) -> Result<Pairs> {
    let pairs = match dsn.strip_prefix("postgresql://").or(dsn.strip_prefix("postgres://")) {
        Some(rest) => parse_uri(rest)?,
        None if dsn.contains('=') => parse_keywords(dsn)?,
        None if dsn.contains("://") => bail!("a connection URI must begin with postgresql://"),
        None if dsn.is_empty() => Pairs::new(),
        None => vec![("dbname".into(), dsn.into())],
    };
    // `requiressl` is the old spelling of two values of `sslmode`.
    let modernise = |(key, value): (String, String)| match key.as_str() {
        "requiressl" => ("sslmode".into(), if value.starts_with('1') { "require" } else { "prefer" }.into()),
        _ => (key, value),
    };
    Ok(pairs.into_iter().map(modernise).collect())
}

fn parse_keywords(mut rest: &str) -> Result<Pairs> {
    let mut pairs = Pairs::new();
    while !rest.trim().is_empty() {
        let (key, after) = rest
            .split_once('=')
            .filter(|(key, _)| !key.trim().contains(char::is_whitespace))
            .context("a word in the connection string lacks its \"=\"")?;
        let after = after.trim_start();
        let is_quoted = after.starts_with('\'');
        let mut characters = after[usize::from(is_quoted)..].chars();
        let mut value = String::new();
        loop {
            match characters.next() {
                None if is_quoted => bail!("a quote in the connection string is not closed"),
                None => break,
                Some('\'') if is_quoted => break,
                Some(blank) if blank.is_whitespace() && !is_quoted => break,
                Some('\\') => value.extend(characters.next()),
                Some(other) => value.push(other),
            }
        }
        pairs.push((key.trim().into(), value));
        rest = characters.as_str();
    }
    Ok(pairs)
}

fn parse_uri(uri: &str) -> Result<Pairs> {
    let (credentials, rest) = match uri.find(['@', '/']) {
        Some(at) if uri[at..].starts_with('@') => (&uri[..at], &uri[at + 1..]),
        _ => ("", uri),
    };
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(split_address).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut pairs = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    pairs.retain(|(_, value)| !value.is_empty());
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        pairs.push(match parameter.split_once('=').context("a parameter in the URI lacks its \"=\"")? {
            ("ssl", "true") => ("sslmode", "require"),
            pair => pair,
        });
    }
    let decode =
        |text: &str| percent_decode_str(text).decode_utf8().map(String::from).context("the URI is not UTF-8");
    pairs.into_iter().map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

fn split_address(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|ipv6| ipv6.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => address.split_once(':').unwrap_or((address, "")),
    }
}

#[cfg(test)]
mod tests {
    fn parsed(dsn: &str) -> String {
        let pairs = super::parse(dsn).unwrap();
        pairs.iter().map(|(key, value)| format!("{key}<{value}>")).collect()
    }

    #[test]
    fn keywords() {
        assert_eq!(
            parsed(r"host = a  password='it\'s a \\' user=b\ c port=''"),
            r"host<a>password<it's a \>user<b c>port<>"
        );
        assert_eq!(parsed("clinic"), "dbname<clinic>");
    }

    #[test]
    fn uris() {
        assert_eq!(parsed("postgresql://"), "");
        assert_eq!(
            parsed("postgres://ann:p%40ss@[::1]:5433,db/my%20db?sslmode=require"),
            "user<ann>password<p@ss>host<::1,db>port<5433,>dbname<my db>sslmode<require>"
        );
        assert_eq!(parsed("postgresql:///a?host=/run/pg&user=x@y"), "dbname<a>host</run/pg>user<x@y>");
        assert_eq!(parsed("postgresql://%2Frun%2Fpg/a"), "host</run/pg>dbname<a>");
    }

    #[test]
    fn errors_hide_the_password() {
        for dsn in
            ["password='secret", "password=my secret", "password=my secret user=a", "mysql://a:secret@b"]
        {
            assert!(!super::parse(dsn).unwrap_err().to_string().contains("secret"), "{dsn}");
        }
    }
}
