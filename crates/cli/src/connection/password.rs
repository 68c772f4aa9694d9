//! The password file, `~/.pgpass`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// `wanted` is the host, the port, the database and the user.
pub fn from_file(path: &Path, wanted: [&str; 4]) -> Option<String> {
    let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    if metadata.permissions().mode() & 0o077 != 0 {
        eprintln!("warning: {} is ignored, because others may access it; use chmod 600", path.display());
        return None;
    }
    find(&String::from_utf8_lossy(&fs::read(path).ok()?), wanted)
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|mut rest| {
        for wanted in wanted {
            // Only a bare `*` is a wildcard. `\*` is a name.
            let is_wildcard = rest.starts_with("*:");
            let (field, after) = split_field(rest);
            rest = after.filter(|_| is_wildcard || field == wanted)?;
        }
        Some(split_field(rest).0)
    })
}

/// The first field without its escapes, and what follows its colon.
fn split_field(line: &str) -> (String, Option<&str>) {
    let (mut field, mut characters) = (String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_matching_line_wins() {
        let text =
            "#*:*:*:*:comment\nshort\ndb:1:*:ann:other port\n\\:\\:1:*:*:ann:a\\:b\\\\\r\n*:*:*:ann:any\n";
        assert_eq!(super::find(text, ["::1", "5432", "clinic", "ann"]).unwrap(), "a:b\\");
        assert_eq!(super::find(text, ["db", "5432", "clinic", "ann"]).unwrap(), "any");
        assert_eq!(super::find(text, ["db", "1", "clinic", "bob"]), None);
        assert_eq!(super::find(r"\*:*:*:ann:a", ["db", "1", "clinic", "ann"]), None);
    }
}
