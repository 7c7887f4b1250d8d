//! JavaScript's regular expressions, as catalogs and dialects have them: alone and in sets that are searched in one pass.

mod javascript;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use regex::RegexBuilder;
use regex_automata::hybrid::dfa::{Cache, DFA, OverlappingState};
use regex_automata::nfa::thompson;
use regex_automata::util::pool::Pool;
use regex_automata::{Input, MatchKind};

use self::javascript::translate;

const REGEX_FAILURES: &str = "spanloom_catalog_regex_failures_total";
const MAX_PATTERN_BYTES: usize = 4_096;
const MAX_COMPILED_BYTES: usize = 2 << 20;
const MAX_SET_BYTES: usize = 32 << 20;
const BACKTRACK_LIMIT: usize = 100_000;

/// Starts the count of failures at zero, so that a rate sees its first step.
pub fn announce_metric() {
    metrics::describe_counter!(
        REGEX_FAILURES,
        "Values on which the regex of a catalog or dialect backtracked too much."
    );
    metrics::counter!(REGEX_FAILURES).increment(0);
}

#[derive(Clone, Debug)]
pub struct Regex {
    /// As the user wrote it.
    pub source: String,
    /// Matches all that the pattern does, and more only when there is a `backtracker`.
    pub loose: String,
    backtracker: Option<Arc<Backtracker>>,
}

#[derive(Debug)]
struct Backtracker {
    regex: fancy_regex::Regex,
    has_given_up: AtomicBool,
}

impl Regex {
    pub fn new(source: &str) -> Result<Self, String> {
        if source.len() > MAX_PATTERN_BYTES {
            return Err(format!("the regex is longer than {MAX_PATTERN_BYTES} bytes"));
        }
        Self::compile(source).map_err(|problem| format!("cannot run the regex /{source}/: {problem}"))
    }

    fn compile(source: &str) -> Result<Self, String> {
        let translation = translate(source)?;
        // The lines before the last show the translation, which the user never wrote.
        RegexBuilder::new(&translation.loose).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
            error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })?;
        let backtracker = translation.needs_backtracking.then(|| backtracking(&translation.exact)).transpose()?;
        let backtracker = backtracker.map(|regex| Arc::new(Backtracker { regex, has_given_up: false.into() }));
        Ok(Self { source: source.into(), loose: translation.loose, backtracker })
    }

    /// For reading groups, which `loose` may number otherwise.
    pub fn with_groups(&self) -> Result<fancy_regex::Regex, String> {
        backtracking(&translate(&self.source)?.exact)
    }

    pub fn backtracks(&self) -> bool {
        self.backtracker.is_some()
    }

    /// Whether a match of `loose` is a real one.
    fn confirms(&self, text: &str) -> bool {
        let Some(backtracker) = &self.backtracker else { return true };
        backtracker.regex.is_match(text).unwrap_or_else(|_| {
            metrics::counter!(REGEX_FAILURES).increment(1);
            if !backtracker.has_given_up.swap(true, Ordering::Relaxed) {
                tracing::warn!("the regex /{}/ backtracks too much, so it missed a value", self.source);
            }
            false
        })
    }
}

fn backtracking(exact: &str) -> Result<fancy_regex::Regex, String> {
    fancy_regex::RegexBuilder::new(exact).backtrack_limit(BACKTRACK_LIMIT).build().map_err(|error| error.to_string())
}

#[derive(Clone, Debug, Default)]
pub struct RegexSet {
    /// Nothing when there are no regexes.
    loose: Option<Arc<Automaton>>,
    regexes: Vec<Regex>,
}

impl RegexSet {
    pub fn new(regexes: Vec<Regex>) -> Result<Self, String> {
        let loose = (!regexes.is_empty()).then(|| Automaton::new(&regexes).map(Arc::new)).transpose()?;
        Ok(Self { loose, regexes })
    }

    pub fn regexes(&self) -> &[Regex] {
        &self.regexes
    }

    /// The places of the patterns that match, in order.
    pub fn matches<'a>(&'a self, text: &'a str) -> impl Iterator<Item = usize> + 'a {
        let found = self.loose.as_ref().map(|loose| loose.matches(text)).unwrap_or_default();
        found.into_iter().filter(|place| self.regexes[*place].confirms(text))
    }
}

type NewCache = Box<dyn Fn() -> Cache + Send + Sync>;

/// The engine beneath `regex::RegexSet`, whose own answer takes time for every pattern, matching or not.
#[derive(Debug)]
struct Automaton {
    dfa: DFA,
    caches: Pool<Cache, NewCache>,
}

impl Automaton {
    fn new(regexes: &[Regex]) -> Result<Self, String> {
        let dfa = DFA::builder()
            .configure(DFA::config().match_kind(MatchKind::All).cache_capacity(MAX_SET_BYTES))
            .thompson(thompson::Config::new().nfa_size_limit(Some(MAX_SET_BYTES)))
            .build_many(&regexes.iter().map(|pattern| &pattern.loose).collect::<Vec<_>>())
            .map_err(|error| format!("the regexes are too large together: {error}"))?;
        let for_caches = dfa.clone();
        Ok(Self { dfa, caches: Pool::new(Box::new(move || for_caches.create_cache())) })
    }

    fn matches(&self, text: &str) -> Vec<usize> {
        let input = Input::new(text);
        let mut cache = self.caches.get();
        let mut state = OverlappingState::start();
        let mut places = Vec::new();
        // A search fails only at a Unicode word boundary or a limit on clearing the cache, and there are neither.
        while self.dfa.try_search_overlapping_fwd(&mut cache, &input, &mut state).is_ok()
            && let Some(found) = state.get_match()
        {
            if let Err(gap) = places.binary_search(&found.pattern().as_usize()) {
                places.insert(gap, found.pattern().as_usize());
            }
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_match(source: &str, text: &str) -> bool {
        RegexSet::new(vec![Regex::new(source).unwrap()]).unwrap().matches(text).next().is_some()
    }

    #[test]
    fn patterns_mean_what_they_mean_in_javascript() {
        let cases = [
            ("llm", "shop-llm-1", "shop-LLM-1"),
            (r"^\d+$", "42", "٤٢"),
            (r"^\w+$", "a_1", "é"),
            (r"\bcat\b", "écat", "scat"),
            (r"(?!x)\bcat\B", "écats", "écat"),
            (r"^a\/b\-c\<$", "a/b-c<", "ab"),
            ("^{a}x{2}y{,1}$", "{a}xxy{,1}", "{a}xxy"),
            ("^[^]$", "\n", ""),
            ("a[]|b", "b", "a"),
            ("^[[a&&b~~]+$", "[&~a", "c"),
            (r"^[\w-.]+$", "a-b.c", "a,b"),
            ("^[a-c-]+$", "b-", "d"),
            (r"^[^\D]$", "1", "a"),
            ("^.$", "a", "\r"),
            (r"^\u00e9\x41\ud83d\ude00$", "éA😀", "éA"),
            ("^gpt-(?!3)", "gpt-4", "gpt-3"),
            ("(?<=shop-(a|b)-)llm", "shop-a-llm", "shop-c-llm"),
            (r"^(\w+)-\1$", "ab-ab", "ab-ac"),
            (r"^(?<word>\w+)-\k<word>$", "ab-ab", "ab-ac"),
            ("(?i)^gpt", "GPT-4", "a"),
        ];
        for (source, hit, miss) in cases {
            assert!(is_match(source, hit), "/{source}/ misses {hit:?}");
            assert!(!is_match(source, miss), "/{source}/ matches {miss:?}");
        }
    }

    #[test]
    fn a_pattern_that_cannot_run_is_named() {
        for source in ["(a", "a)", "[a", r"a\", r"\p{L}", "*a", "(?=a", r"\2", "[z-a]", "(a{999}){999}"] {
            let problem = Regex::new(source).unwrap_err();
            assert!(problem.starts_with(&format!("cannot run the regex /{source}/: ")), "{problem}");
        }
    }

    #[test]
    fn runaway_backtracking_ends_as_a_miss() {
        assert!(!is_match(r"^(a|a?)+\1b", &format!("{}cb", "a".repeat(60))));
    }

    #[test]
    fn the_loose_form_misses_nothing_that_the_exact_form_finds() {
        let pieces: Vec<_> =
            r"a b é . ^ $ | * + ? ( ) (?: (?= (?! (?<= [ ] [^ - { } {2} \ \1 \b \w \u".split(' ').collect();
        let mut random = fastrand::Rng::with_seed(3);
        let mut compiled = 0;
        for _ in 0..1_500 {
            let source: String = (0..random.usize(1..7)).map(|_| *random.choice(&pieces).unwrap()).collect();
            let Ok(pattern) = Regex::new(&source) else { continue };
            let Ok(exact) = pattern.with_groups() else { continue };
            let set = RegexSet::new(vec![pattern]).unwrap();
            compiled += 1;
            for text in ["", "a", "ab", "b é", "aa-", "{]"] {
                assert_eq!(set.matches(text).count() == 1, exact.is_match(text).unwrap(), "/{source}/ on {text:?}");
            }
        }
        assert!(compiled > 300);
    }
}
