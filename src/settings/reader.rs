use super::presets::Defaults;
use crate::failure::Invalid;
use crate::text::quoted;
use crate::time::{Millis, SECOND};
use crate::{json, text};

/// Vars and secrets by name. A native TOML value is given as JSON text.
pub type Vars = Vec<(String, String)>;

const TEN_YEARS: u64 = 10 * 366 * 86_400;

pub struct Reader<'a> {
    vars: &'a Vars,
    preset: Defaults,
    pub problems: Vec<Invalid>,
}

impl<'a> Reader<'a> {
    pub fn new(vars: &'a Vars) -> Self {
        Self { vars, preset: &[], problems: Vec::new() }
    }

    /// From here on, these replace the usual defaults.
    pub fn use_preset(&mut self, preset: Defaults) {
        self.preset = preset;
    }

    fn preset(&self, name: &str) -> Option<&'static str> {
        self.preset.iter().find(|(setting, _)| *setting == name).map(|(_, value)| *value)
    }

    /// Whether the list that is given lacks some of the preset's.
    pub fn drops_from_preset(&self, name: &str) -> bool {
        let Some(Ok(given)) = self.given(name).map(split_setting) else { return false };
        let has = |wanted: &str| given.iter().any(|word| word.eq_ignore_ascii_case(wanted));
        !has("default") && self.preset(name).is_some_and(|preset| !preset.split_whitespace().all(has))
    }

    pub fn given(&self, name: &str) -> Option<&'a str> {
        self.vars
            .iter()
            .rfind(|(var, _)| var == name)
            .map(|(_, value)| value.trim_start_matches('\u{feff}').trim())
    }

    pub fn check<T>(&mut self, name: &str, result: Result<T, Invalid>) -> Result<T, Invalid> {
        result
            .map_err(|invalid| invalid.within(name))
            .inspect_err(|invalid| self.problems.push(invalid.clone()))
    }

    /// `None` if the setting is empty, or if it is unset or bad and the preset has none.
    pub fn read<T>(&mut self, name: &str, parse: impl Fn(&str) -> Result<T, Invalid>) -> Option<T> {
        let word = self.given(name).or(self.preset(name)).filter(|word| !word.is_empty())?;
        self.check(name, parse(word)).ok().or_else(|| parse(self.preset(name)?).ok())
    }

    pub fn secret(&mut self, name: &str) -> Option<String> {
        self.read(name, |secret| {
            if secret.contains(char::is_control) {
                Err(Invalid::new("expected one line of text"))
            } else {
                Ok(secret.to_owned())
            }
        })
    }

    pub fn number(&mut self, name: &str, default: u64, least: u64, most: u64) -> u64 {
        self.read(name, |word| text::whole_number(word, least, most)).unwrap_or(default)
    }

    pub fn seconds(&mut self, name: &str, default: u64) -> Millis {
        self.read(name, parse_seconds).unwrap_or(default * SECOND)
    }

    pub fn bytes(&mut self, name: &str, default: u64, most: u64) -> u64 {
        let units = [
            ("gib", 1 << 30),
            ("gb", 1 << 30),
            ("mib", 1 << 20),
            ("mb", 1 << 20),
            ("kib", 1 << 10),
            ("kb", 1 << 10),
            ("b", 1),
        ];
        let parse = |word: &str| {
            with_unit(word, &units).filter(|bytes| *bytes <= most).ok_or_else(|| {
                Invalid(format!(
                    "expected a size in bytes, KiB or MiB, up to {} MiB, got {}",
                    most >> 20,
                    quoted(word)
                ))
            })
        };
        self.read(name, parse).unwrap_or(default)
    }

    /// A list setting. The word `default` in it stands for the default list.
    pub fn list<T>(
        &mut self,
        name: &str,
        default: &str,
        parse: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        let expand = |given: Option<&str>, default: Vec<String>| {
            let mut expanded = Vec::new();
            for word in split_setting(given.unwrap_or("default"))? {
                if word.eq_ignore_ascii_case("default") {
                    expanded.extend(default.iter().cloned())
                } else {
                    expanded.push(word)
                }
            }
            Ok(expanded)
        };
        let words = split_setting(default)
            .and_then(|default| expand(self.preset(name), default))
            .and_then(|default| expand(self.given(name), default));
        self.check(name, words.and_then(|words| words.iter().map(|word| parse(word)).collect()))
    }
}

/// A JSON array, or text split at commas and white space.
pub fn split_setting(value: &str) -> Result<Vec<String>, Invalid> {
    if value.starts_with(['[', '{']) {
        let items =
            json::items(json::parse(value.as_bytes())?).ok_or_else(|| Invalid::new("expected a list"))?;
        return items.into_iter().map(|item| Ok(json::scalar(item)?.trim().to_owned())).collect();
    }
    let joined = value.replace(" - ", "-");
    let words = joined.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty());
    Ok(words.map(str::to_owned).collect())
}

pub fn is_plain_word(word: &str) -> bool {
    (1..=64).contains(&word.len())
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

pub fn parse_seconds(word: &str) -> Result<Millis, Invalid> {
    with_unit(word, &[("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)])
        .filter(|seconds| *seconds <= TEN_YEARS)
        .map(|seconds| seconds * SECOND)
        .ok_or_else(|| Invalid(format!("expected whole seconds, or a time such as 5m, got {}", quoted(word))))
}

fn with_unit(word: &str, units: &[(&str, u64)]) -> Option<u64> {
    let word = word.to_ascii_lowercase();
    let unit = units.iter().find_map(|(suffix, factor)| Some((word.strip_suffix(suffix)?, *factor)));
    let (number, factor) = unit.unwrap_or((&word, 1));
    text::whole_number(number, 0, u64::MAX).ok()?.checked_mul(factor)
}
