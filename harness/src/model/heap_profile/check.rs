//! Checks a decoded profile, so that later code can follow its ids and index its values.

use std::collections::HashMap;

use super::pprof::Profile;

/// The most frames in all stacks together, counting inlined ones. Stacks share their locations, so
/// without a limit a small file could stand for more frames than fit in memory.
const MAX_FRAMES: usize = 50_000_000;

/// The error completes the sentence "it is damaged: …".
pub(super) fn check(profile: &Profile) -> Result<(), String> {
    check_texts(profile)?;
    let mappings = by_id("mapping", &profile.mapping, |mapping| mapping.id)?;
    let functions = by_id("function", &profile.function, |function| function.id)?;
    let locations = by_id("location", &profile.location, |location| location.id)?;

    for location in &profile.location {
        if location.mapping_id != 0 && !mappings.contains_key(&location.mapping_id) {
            return Err(format!("there is no mapping {}", location.mapping_id));
        }
        for line in &location.line {
            if !functions.contains_key(&line.function_id) {
                return Err(format!("there is no function {}", line.function_id));
            }
        }
    }

    let mut frames = 0;
    for sample in &profile.sample {
        if sample.value.len() != profile.sample_type.len() {
            return Err("a sample does not have one value for each sample type".into());
        }
        if sample.value.iter().any(|&value| value < 0) {
            return Err("a sample has a negative value".into());
        }
        for id in &sample.location_id {
            let location = locations.get(id).ok_or_else(|| format!("there is no location {id}"))?;
            frames += location.line.len().max(1);
        }
    }
    if frames > MAX_FRAMES {
        return Err(format!("its stacks have more than {MAX_FRAMES} frames"));
    }
    Ok(())
}

fn check_texts(profile: &Profile) -> Result<(), String> {
    if !profile.string_table.first().is_some_and(Vec::is_empty) {
        return Err("its string table does not start with the empty string".into());
    }
    let mut indices = vec![profile.drop_frames, profile.keep_frames, profile.default_sample_type];
    indices.extend(&profile.comment);
    for kind in profile.sample_type.iter().chain(&profile.period_type) {
        indices.extend([kind.r#type, kind.unit]);
    }
    for mapping in &profile.mapping {
        indices.extend([mapping.filename, mapping.build_id]);
    }
    for function in &profile.function {
        indices.extend([function.name, function.system_name, function.filename]);
    }
    match indices.into_iter().find(|&index| index >= profile.string_table.len() as u64) {
        Some(index) => Err(format!("there is no string {index}")),
        None => Ok(()),
    }
}

/// Fails unless each item has an id of its own, other than 0.
fn by_id<'a, T>(
    kind: &str,
    items: &'a [T],
    id_of: fn(&T) -> u64,
) -> Result<HashMap<u64, &'a T>, String> {
    let mut found = HashMap::new();
    for item in items {
        let id = id_of(item);
        if id == 0 || found.contains_key(&id) {
            return Err(format!("a {kind} has no id of its own"));
        }
        found.insert(id, item);
    }
    Ok(found)
}
