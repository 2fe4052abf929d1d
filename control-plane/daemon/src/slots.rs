//! Gives each interface an index that stays its own, while patterns match others and reloads add and remove some.

use wildmatch::WildMatch;

pub(crate) fn is_pattern(name: &str) -> bool {
    name.contains(['*', '?'])
}

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    WildMatch::new(pattern).matches(name)
}

/// Returns the names that `given` stands for: its plain names, present or not, and then those of `present` that match.
pub(crate) fn expand<'a>(given: &[String], present: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut names = Vec::from_iter(given.iter().filter(|name| !is_pattern(name)).cloned());
    let is_wanted = |name: &&String| !names.contains(name) && given.iter().any(|pattern| matches(pattern, name));
    let mut matched = Vec::from_iter(present.filter(is_wanted).cloned());
    matched.sort();
    names.append(&mut matched);
    names
}

/// Returns `slots` with just `names` in it, as far as `most` slots hold them. A free slot has the empty name.
pub(crate) fn assign(slots: &[String], names: &[String], most: usize) -> Vec<String> {
    let mut slots =
        Vec::from_iter(slots.iter().map(|old| if names.contains(old) { old.clone() } else { String::new() }));
    for name in names {
        match slots.iter().position(|slot| slot == name).or(slots.iter().position(String::is_empty)) {
            Some(index) => slots[index] = name.clone(),
            None if slots.len() < most => slots.push(name.clone()),
            None => {}
        }
    }
    slots
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Vec<String> {
        text.split(',').map(String::from).collect()
    }

    #[test]
    fn plain_names_come_first_and_patterns_take_only_what_is_there() {
        let present = names("wlan1,eth0,wlan0,wlan10,vx7");
        assert_eq!(expand(&names("wlan?,wlan1,usb0,v*"), present.iter()), names("wlan1,usb0,vx7,wlan0"));
    }

    #[test]
    fn a_name_keeps_its_slot_and_a_free_one_is_filled_first() {
        assert_eq!(assign(&names("a,b,c"), &names("c,a"), 4), names("a,,c"));
        assert_eq!(assign(&names("a,,c"), &names("d,e,f,c,a"), 4), names("a,d,c,e"));
    }
}
