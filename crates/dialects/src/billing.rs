//! What a call's price depends on beside its model and usage: its host and tier, and what the sender says it cost.

use spanloom_model::facts::{Call, tier_name};
use spanloom_model::text::MAX_NAME_BYTES;

use crate::field::Field;
use crate::found::Found;
use crate::node::{Node, Object};
use crate::values::{name_of, unquoted};

/// A greater cost is in another unit, or a mistake.
const MAX_COST_USD: f64 = 1e6;
const MAX_TIER_BYTES: usize = 32;

pub(crate) fn read(found: &Found<'_, '_>, call: &mut Call) {
    // Every HTTP and database span has the conventions' key. In a dialect file it would make all of them worth reading.
    let address =
        found.node(Field::ServerAddress).or_else(|| found.item.attributes.get("server.address").map(Node::Value));
    call.server_address = address.and_then(Node::text).map(|address| host_of(unquoted(&address))).unwrap_or_default();
    let usd = |field| found.node(field).and_then(cost);
    let parts = || [Field::InputCostUsd, Field::OutputCostUsd].into_iter().filter_map(usd);
    call.reported_cost = usd(Field::CostUsd).or_else(|| parts().reduce(|sum, part| sum + part));
    call.cache_hit = found.node(Field::CacheHit).is_some_and(is_hit);
    confirm_tier(call, found.node(Field::ServiceTier));
    assume_tier(call, found.node(Field::RequestedServiceTier));
}

/// Fills the gaps from a provider's response, or from the usage in it.
pub(crate) fn read_response(response: &Object<'_>, call: &mut Call) {
    if call.service_tier.is_empty() || call.tier_is_unconfirmed {
        confirm_tier(call, response.first(&["service_tier", "traffic_type", "trafficType"]));
    }
}

/// OpenRouter puts the cost beside the counts.
pub(crate) fn read_usage_object(counts: &Object<'_>, call: &mut Call) {
    read_response(counts, call);
    call.reported_cost = call.reported_cost.or_else(|| cost(counts.get("cost")?));
    if let Some(details) = counts.child(&["input_token_details"]) {
        read_tier_from_keys(&details, "", call);
    }
}

/// Some frameworks count the tokens of a tier under its name, perhaps after a `prefix`.
pub(crate) fn read_tier_from_keys(counts: &Object<'_>, prefix: &str, call: &mut Call) {
    let mut names = counts.entries.iter().filter_map(|(key, _)| key.strip_prefix(prefix));
    if let Some(tier) = names.find(|name| ["flex", "priority"].contains(name)) {
        call.service_tier = tier.into();
        call.tier_is_unconfirmed = false;
    }
}

fn cost(node: Node<'_>) -> Option<f64> {
    node.number().filter(|usd| (0.0..=MAX_COST_USD).contains(usd))
}

fn is_hit(node: Node<'_>) -> bool {
    node.is_true() || node.text().is_some_and(|text| ["true", "hit"].iter().any(|word| text.eq_ignore_ascii_case(word)))
}

fn tier(node: Option<Node<'_>>) -> Option<String> {
    Some(tier_name(&name_of(node?))).filter(|tier| (1..=MAX_TIER_BYTES).contains(&tier.len()))
}

fn confirm_tier(call: &mut Call, served: Option<Node<'_>>) {
    if let Some(tier) = tier(served) {
        call.service_tier = tier;
        call.tier_is_unconfirmed = false;
    }
}

pub(crate) fn assume_tier(call: &mut Call, requested: Option<Node<'_>>) {
    if call.service_tier.is_empty()
        && let Some(tier) = tier(requested)
    {
        call.service_tier = tier;
        call.tier_is_unconfirmed = true;
    }
}

/// The host of a URL or an address. The rest may hold a key or a password, and is not kept.
pub fn host_of(address: &str) -> String {
    let after_scheme = address.split_once("://").map_or(address, |(_, rest)| rest);
    let authority = after_scheme.split(['/', '?', '#']).next().unwrap_or_default();
    let with_port = authority.rsplit('@').next().unwrap_or_default();
    let host = match with_port.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next().unwrap_or_default(),
        None if with_port.matches(':').count() == 1 => with_port.split(':').next().unwrap_or_default(),
        None => with_port,
    };
    let is_host = host.len() <= MAX_NAME_BYTES
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte))
        && !host.eq_ignore_ascii_case("unknown");
    if is_host { host.trim_end_matches('.').to_ascii_lowercase() } else { String::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_host_of_an_address_is_kept() {
        for (address, host) in [
            ("API.Groq.com.", "api.groq.com"),
            ("localhost:11434", "localhost"),
            ("https://ann:secret@llm.example.com:8443/v1?key=secret", "llm.example.com"),
            ("http://[::1]:8000/v1/", "::1"),
            ("fd00::7", "fd00::7"),
            ("Unknown", ""),
            ("what the user said", ""),
        ] {
            assert_eq!(host_of(address), host);
        }
    }
}
