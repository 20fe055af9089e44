//! Help with a name that is not known.

/// The least Jaro-Winkler similarity at which one name passes for a slip for another.
const SIMILAR: f64 = 0.8;

/// The known name that `name` most likely stands for.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    // The last part of a dotted name counts too, for whoever leaves out the group.
    let similarity = |known: &str| {
        let last = known.rsplit('.').next().unwrap_or(known);
        strsim::jaro_winkler(&name, known).max(strsim::jaro_winkler(&name, last) * 0.99)
    };
    let scored = known.into_iter().map(|known| (similarity(known), known));
    scored.filter(|&(score, _)| score >= SIMILAR).max_by(|a, b| a.0.total_cmp(&b.0)).map(|x| x.1)
}

/// Says that there is no `thing` called `name`, with the nearest name or else all of them.
pub fn unknown(thing: &str, name: &str, known: &[&str]) -> String {
    let help = match nearest(name, known.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("use {}", alternatives(known.iter().copied())),
    };
    format!("there is no {thing} `{name}`; {help}")
}

/// "a, b or c".
pub fn alternatives<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    match names.into_iter().collect::<Vec<_>>().as_slice() {
        [rest @ .., last] if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        names => names.concat(),
    }
}
