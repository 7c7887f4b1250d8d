//! Finds rules that can never match, because earlier ones take all of their spans. It may miss some.

use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{Look, LookSet};
use spanloom_dialects::regexes::Regex;

use crate::entity::{Entity, Test};
use crate::finding::Finding;
use crate::rules::Rules;

pub fn warnings(entities: &[Entity], rules: &Rules) -> Vec<Finding> {
    let warning = |(place, entity): (usize, &Entity)| {
        let hider = hider(&entities[..place], entity, rules)?;
        Some(entity.finding(format!("never matches, because {} hides it", hider.mention())))
    };
    entities.iter().enumerate().filter_map(warning).collect()
}

fn hider<'a>(earlier: &'a [Entity], entity: &Entity, rules: &Rules) -> Option<&'a Entity> {
    let takers = |text: &str| rules.all(&entity.attribute, text).into_iter().filter_map(|place| earlier.get(place));
    let pattern = match &entity.test {
        Test::Equals(value) => return takers(value).next(),
        Test::Matches(pattern) => pattern,
    };
    let is_twin = |other: &&Entity| {
        other.attribute == entity.attribute && matches!(&other.test, Test::Matches(its) if its.source == pattern.source)
    };
    if let Some(twin) = earlier.iter().find(is_twin) {
        return Some(twin);
    }
    // Every match starts with one of these literals, so the rule is hidden when each of them is taken.
    let syntax = regex_syntax::parse(&pattern.loose).ok()?;
    let at_start = syntax.properties().look_set_prefix().contains(Look::Start);
    let at_end = syntax.properties().look_set_suffix().contains(Look::End);
    let prefixes = Extractor::new().extract(&syntax);
    let nothing_known = [regex_syntax::hir::literal::Literal::inexact("")];
    let mut hider = None;
    for prefix in prefixes.literals().unwrap_or(&nothing_known) {
        let is_whole_value = prefix.is_exact() && at_start && at_end;
        let text = str::from_utf8(prefix.as_bytes()).ok()?;
        hider = Some(takers(text).find(|taker| is_whole_value || takes_longer_values(taker, at_start))?);
    }
    hider
}

/// Whether a rule that takes some text also takes it with more after it, and, unless `at_start`, before it.
fn takes_longer_values(entity: &Entity, at_start: bool) -> bool {
    let Test::Matches(pattern) = &entity.test else { return false };
    let core = [".*$", ".+$"].iter().find_map(|end| pattern.source.strip_suffix(end)).unwrap_or(&pattern.source);
    let core = if core == "^" { "" } else { core.strip_prefix("^.*").unwrap_or(core) };
    let core = Regex::new(core).ok().filter(|core| !core.backtracks());
    let allowed = if at_start { LookSet::singleton(Look::Start) } else { LookSet::empty() };
    core.and_then(|core| regex_syntax::parse(&core.loose).ok())
        .is_some_and(|syntax| syntax.properties().look_set().subtract(allowed).is_empty())
}
