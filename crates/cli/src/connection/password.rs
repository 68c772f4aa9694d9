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
    text.lines().filter(|line| !line.starts_with('#')).map(fields).find_map(|fields| {
        let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| matches)
    })
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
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
    }
}
