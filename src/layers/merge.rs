//! The merge rule. The later value wins. Objects merge by key; anything else, arrays and `null` included, replaces.
//! A key stands where it first appears.

use std::collections::HashMap;

use super::document::{Document, Member};
use crate::json::{pointer_steps, pointer_to};

/// A value, and the layer that gives it. The record's own has none.
#[derive(Clone, Copy)]
pub struct Given<'a> {
    pub layer: Option<&'a str>,
    pub value: &'a Document,
}

/// Of the values at one place, those that the later ones have not replaced: the last, or all the objects that end the list.
fn surviving<'a, 'b>(given: &'b [Given<'a>]) -> &'b [Given<'a>] {
    let objects = given.iter().rev().take_while(|each| each.value.is_object()).count();
    given.get(given.len().saturating_sub(objects.max(1))..).unwrap_or_default()
}

/// Each field of the merged object, with the values that it is given.
fn fields<'a>(given: &[Given<'a>]) -> Vec<(&'a Member, Vec<Given<'a>>)> {
    let (mut fields, mut places) = (Vec::<(&Member, Vec<Given>)>::new(), HashMap::new());
    for &Given { layer, value } in surviving(given) {
        for member in value.members() {
            let own = Given { layer, value: &member.value };
            let place = *places.entry(&*member.name).or_insert(fields.len());
            match fields.get_mut(place) {
                Some((_, values)) => values.push(own),
                None => fields.push((member, vec![own])),
            }
        }
    }
    fields
}

/// Appends the merged value, as compact JSON.
pub fn write(given: &[Given], out: &mut String) {
    if let [only] = surviving(given) {
        return only.value.write_compact(out);
    }
    out.push('{');
    for (place, (member, values)) in fields(given).iter().enumerate() {
        out.extend([if place == 0 { "" } else { "," }, &member.key, ":"]);
        write(values, out);
    }
    out.push('}');
}

/// The values that one field of the merged object is given.
pub fn field<'a>(given: &[Given<'a>], name: &str) -> Vec<Given<'a>> {
    let of = |each: &Given<'a>| Some(Given { value: each.value.member(name)?, ..*each });
    surviving(given).iter().filter_map(of).collect()
}

/// The last to give the merged value at a JSON pointer, or the array that it is in. `None` if there is no such field.
pub fn giver<'a>(given: &[Given<'a>], pointer: &str) -> Option<Given<'a>> {
    let mut given = given.to_vec();
    for step in pointer_steps(pointer) {
        if !given.last()?.value.is_object() {
            break;
        }
        given = field(&given, &step);
    }
    given.pop()
}

/// Adds the pointer and the layer of each field that has no fields itself, until there are `most`.
pub fn list_givers<'a>(
    given: &[Given<'a>],
    pointer: &str,
    most: usize,
    found: &mut Vec<(String, Option<&'a str>)>,
) {
    for (member, values) in fields(given) {
        let pointer = pointer_to(pointer, &member.name);
        if found.len() >= most {
            return;
        } else if surviving(&values).iter().any(|each| !each.value.members().is_empty()) {
            list_givers(&values, &pointer, most, found);
        } else {
            found.push((pointer, values.last().and_then(|last| last.layer)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [Option<&str>; 3] = [Some("defaults"), None, Some("override")];

    fn with<T>(texts: &[&str], work: impl Fn(&[Given]) -> T) -> T {
        let documents = Vec::from_iter(texts.iter().map(|text| Document::new(*text)));
        work(&Vec::from_iter(documents.iter().zip(NAMES).map(|(value, layer)| Given { layer, value })))
    }

    #[test]
    fn the_later_wins_and_only_objects_merge() {
        let cases: [(&[&str], &str); 9] = [
            (
                &[r#"{"a":1,"b":{"x":1,"y":1}}"#, r#"{"b":{"y":2,"z":2},"c":2}"#],
                r#"{"a":1,"b":{"x":1,"y":2,"z":2},"c":2}"#,
            ),
            (&[r#"{"a":[1,2]}"#, r#"{"a":[3]}"#], r#"{"a":[3]}"#),
            (&[r#"{"a":{"x":1}}"#, r#"{"a":null}"#], r#"{"a":null}"#),
            (&[r#"{"a":{"x":1}}"#, r#"{"a":null}"#, r#"{"a":{"y":2}}"#], r#"{"a":{"y":2}}"#),
            (&[r#"{"a":{"x":1}}"#, r#"{"a":{}}"#], r#"{"a":{"x":1}}"#),
            (
                &[r#"{"2":1.50,"1":1e999}"#, r#"{ "id" : 9007199254740993 }"#],
                r#"{"2":1.50,"1":1e999,"id":9007199254740993}"#,
            ),
            (&[r#"{"\u00e9":1,"A":1}"#, r#"{"é":2,"a":2}"#], r#"{"\u00e9":2,"A":1,"a":2}"#),
            (&[r#"{"a":{"x":1},"b":1,"a":{"y":2}}"#, "{}"], r#"{"a":{"y":2},"b":1}"#),
            (&[r#"{"\ud800":1}"#, r#"{"\ud800":2,"__proto__":{}}"#], r#"{"\ud800":2,"__proto__":{}}"#),
        ];
        for (texts, expected) in cases {
            let merged = with(texts, |given| {
                let mut out = String::new();
                write(given, &mut out);
                out
            });
            assert_eq!(merged, expected);
        }
    }

    #[test]
    fn each_field_has_its_giver() {
        let texts =
            [r#"{"a":{"x":1,"y":1},"list":[1],"e":{}}"#, r#"{"a":{"y":2},"m/n":2}"#, r#"{"list":[3]}"#];
        with(&texts, |given| {
            let mut found = Vec::new();
            list_givers(given, "", 10, &mut found);
            let expected = [("/a/x", 0), ("/a/y", 1), ("/list", 2), ("/e", 0), ("/m~1n", 1)];
            assert_eq!(found, expected.map(|(pointer, place)| (pointer.to_owned(), NAMES[place])));
            for (pointer, layer) in found {
                assert_eq!(giver(given, &pointer).unwrap().layer, layer);
            }
            assert_eq!(giver(given, "/list/0").unwrap().layer, NAMES[2]);
            assert!(giver(given, "/a/z").is_none());
        });
    }
}
