//! The links that Debian's packages ask `update-alternatives` for: `cc`, `awk`, `libblas.so.3`.
//!
//! Packages' scripts are not run, so the calls are read out of them. Nearly all are plain words;
//! the few that need a shell are passed over.

use std::collections::BTreeMap;

use crate::files::{Entry, Kind};

/// One package's offer for a group of links.
struct Offer<'a> {
    group: &'a str,
    priority: i32,
    /// Each link, with its target.
    links: Vec<(&'a str, &'a str)>,
}

/// The links of the offer with the highest priority in each group.
pub fn links(scripts: &[String]) -> Vec<Entry> {
    let text = scripts.join("\n").replace("\\\n", " ");
    let mut offers: Vec<_> = text.lines().filter_map(offer).collect();
    offers.sort_by_key(|offer| offer.priority);
    let best: BTreeMap<_, _> = offers.into_iter().map(|offer| (offer.group, offer.links)).collect();
    let entry = |(link, target): (&str, &str)| Entry {
        path: link.into(),
        kind: Kind::Symlink { target: target.into() },
    };
    best.into_values().flatten().map(entry).collect()
}

fn offer(line: &str) -> Option<Offer<'_>> {
    let words: Vec<_> = line.split_whitespace().map(|w| w.trim_matches(['"', '\''])).collect();
    let ["update-alternatives", arguments @ ..] = &words[..] else { return None };
    let (group, priority) = arguments.windows(5).find_map(|window| match *window {
        ["--install", _, group, _, priority] => Some((group, priority.parse().ok()?)),
        _ => None,
    })?;
    let plain = |path: &str| path.starts_with('/') && !path.contains(['$', '`']);
    let links = arguments.windows(4).filter_map(|window| match *window {
        ["--install" | "--slave", link, _, target] if plain(link) && plain(target) => {
            Some((link, target))
        }
        _ => None,
    });
    Some(Offer { group, priority, links: links.collect() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_priority_wins_and_what_needs_a_shell_is_passed_over() {
        let scripts = [
            "update-alternatives --quiet \\\n --install /bin/cc cc /bin/new 20 \\\n\
             --slave /man/cc cc.1 \"/man/new\" --slave /lib/cc cc.so /lib/$NAME",
            "  update-alternatives --install /bin/cc cc /bin/old 9 --slave /doc/cc doc /doc/old",
            "# update-alternatives --install /bin/vi vi /bin/ed 1",
            "update-alternatives --install /bin/$i $i /bin/vim $priority",
        ];
        let found = links(&scripts.map(String::from)).into_iter().map(|entry| match entry.kind {
            Kind::Symlink { target } => format!("{} {}", entry.path.display(), target.display()),
            other => panic!("{other:?}"),
        });
        assert_eq!(found.collect::<Vec<_>>(), ["/bin/cc /bin/new", "/man/cc /man/new"]);
    }
}
