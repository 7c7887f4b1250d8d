//! The weight of a sampled trace, from the `ot` entry of its W3C trace state.

/// A threshold has at most so many hex digits, and stands for as many with zeros added.
const THRESHOLD_DIGITS: u32 = 14;
/// The greatest `p` that stands for a probability.
const MAX_EXPONENT: u8 = 62;

/// How many traces this one stands for: 4 for `ot=th:c`, or for the earlier form `ot=p:2`. `None` if all were kept.
pub(crate) fn weight(trace_state: &str) -> Option<f64> {
    let entry = trace_state.split(',').find_map(|entry| entry.trim().strip_prefix("ot="))?;
    let value = |key: &str| entry.split(';').find_map(|pair| pair.strip_prefix(key));
    let weight = match value("th:") {
        Some(digits) if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) => {
            let missing_digits = THRESHOLD_DIGITS.checked_sub(digits.len().try_into().ok()?)?;
            let rejected = u64::from_str_radix(digits, 16).ok()? << (4 * missing_digits);
            let all = 1_u64 << (4 * THRESHOLD_DIGITS);
            all as f64 / (all - rejected) as f64
        }
        Some(_) => return None,
        None => (1_u64 << value("p:")?.parse().ok().filter(|exponent: &u8| *exponent <= MAX_EXPONENT)?) as f64,
    };
    (weight > 1.0).then_some(weight)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threshold_or_an_exponent_gives_the_weight() {
        for (state, wanted) in [
            ("ot=th:8", Some(2.0)),
            ("vendor=x, ot=rv:0123456789abcd;th:c", Some(4.0)),
            ("ot=th:ffffffffffffff", Some(2_f64.powi(56))),
            ("ot=p:3;r:5", Some(8.0)),
            ("ot=th:0", None),
            ("ot=th:", None),
            ("ot=th:+8", None),
            ("ot=th:123456789abcdef", None),
            ("ot=p:63", None),
            ("not=th:8", None),
            ("", None),
        ] {
            assert_eq!(weight(state), wanted, "{state}");
        }
    }
}
