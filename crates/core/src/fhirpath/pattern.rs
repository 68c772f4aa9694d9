//! Regular expressions that can be cancelled.
//!
//! A search takes up to the size of the pattern times that of the text, which can be minutes. So the lazy
//! DFA of regex-automata is driven from here, a byte at a time. Its PikeVM, which cannot be stopped, serves
//! only for groups and Unicode word boundaries, and only within a bound.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use regex_automata::hybrid::dfa::{self, DFA};
use regex_automata::nfa::thompson::pikevm::{self, PikeVM};
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::captures::Captures;
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind};

use crate::error::quoted;
use crate::{Error, Result, interrupt};

const MAX_PATTERN_BYTES: usize = 32 * 1024;
const MAX_COMPILED_BYTES: usize = 10 << 20;
/// Compiling cannot be stopped either. Its time goes into the classes that span much of Unicode, and most
/// of all into folding their case.
const MAX_WIDE_CLASSES: usize = 500;
const MAX_FOLDED_WIDE_CLASSES: usize = 16;
/// States times bytes, for one search that cannot be stopped.
const MAX_UNSTOPPABLE_STEPS: usize = 5_000_000;
/// States times groups, which is what the PikeVM keeps.
const MAX_GROUP_SLOTS: usize = 4_000_000;
const CACHED_PATTERNS: usize = 16;
/// A session keeps no more than this, beside the newest pattern.
const CACHED_BYTES: usize = 8 << 20;

pub(super) struct Pattern {
    source: String,
    forward: Automaton,
    /// Finds where a match starts. Made when first needed, as is the PikeVM.
    backward: Option<Automaton>,
    pike: Option<(PikeVM, pikevm::Cache)>,
}

/// Lends the compiled form of a pattern, in which a dot also matches a line break.
pub(super) fn with<T>(source: &str, work: impl FnOnce(&mut Pattern) -> Result<T>) -> Result<T> {
    thread_local!(static RECENT: RefCell<Vec<Rc<RefCell<Pattern>>>> = RefCell::default());
    let known =
        RECENT.with_borrow(|recent| recent.iter().find(|known| known.borrow().source == source).cloned());
    let pattern = match known {
        Some(known) => known,
        None => {
            let forward = Automaton::new(source, false)?;
            let new = Rc::new(RefCell::new(Pattern {
                source: source.to_owned(),
                forward,
                backward: None,
                pike: None,
            }));
            RECENT.with_borrow_mut(|recent| {
                recent.truncate(CACHED_PATTERNS - 1);
                let mut bytes = 0;
                recent.retain(|known| {
                    bytes += known.borrow().forward.memory_usage();
                    bytes <= CACHED_BYTES
                });
                recent.insert(0, new.clone());
            });
            new
        }
    };
    work(&mut pattern.borrow_mut())
}

impl Pattern {
    pub fn is_match(&mut self, text: &str) -> Result<bool> {
        let input = Input::new(text).earliest(true);
        match self.forward.scan(&input) {
            Some(end) => Ok(end.is_some()),
            None => Ok(self.groups(&input)?.is_match()),
        }
    }

    /// The first match that starts at `from` or later.
    pub fn find(&mut self, text: &str, from: usize) -> Result<Option<Range<usize>>> {
        let input = Input::new(text).range(from..);
        let span = match self.forward.scan(&input) {
            Some(None) => return Ok(None),
            Some(Some(end)) => {
                let backward = match &mut self.backward {
                    Some(backward) => backward,
                    none => none.insert(Automaton::new(&self.source, true)?),
                };
                backward
                    .scan(&input.clone().range(from..end).anchored(Anchored::Yes))
                    .flatten()
                    .map(|start| start..end)
            }
            None => None,
        };
        // An empty match can lie inside a character, where the PikeVM knows to pass over it.
        match span.filter(|span| text.get(span.clone()).is_some()) {
            Some(span) => Ok(Some(span)),
            None => Ok(self.groups(&input)?.get_match().map(|found| found.range())),
        }
    }

    /// The replacement for a match, with `$1` and `${name}` filled in.
    pub fn expand(
        &mut self,
        text: &str,
        span: Range<usize>,
        replacement: &str,
        out: &mut String,
    ) -> Result<()> {
        if !replacement.contains('$') {
            out.push_str(replacement);
            return Ok(());
        }
        self.groups(&Input::new(text).range(span).anchored(Anchored::Yes))?.interpolate_string_into(
            text,
            replacement,
            out,
        );
        Ok(())
    }

    fn groups(&mut self, input: &Input) -> Result<Captures> {
        let nfa = self.forward.dfa.get_nfa();
        let (states, slots) = (nfa.states().len(), nfa.group_info().slot_len());
        // The states of a class such as \w exclude one another, and only the branches can be active at once.
        let is_branch = |state: &&thompson::State| state.is_epsilon();
        let active = nfa.states().iter().filter(is_branch).count() * slots.div_ceil(8);
        if active.saturating_mul(input.get_span().len()) > MAX_UNSTOPPABLE_STEPS
            || states * slots > MAX_GROUP_SLOTS
        {
            return Err(Error::limit(
                "the text is too long for a regular expression with so many groups or word boundaries",
            ));
        }
        let (pike, cache) = match &mut self.pike {
            Some(known) => known,
            none => {
                let pike = PikeVM::new_from_nfa(nfa.clone()).map_err(|_| too_large())?;
                let cache = pike.create_cache();
                none.insert((pike, cache))
            }
        };
        let mut captures = pike.create_captures();
        pike.search(cache, input, &mut captures);
        Ok(captures)
    }
}

struct Automaton {
    dfa: DFA,
    cache: dfa::Cache,
}

fn too_large() -> Error {
    Error::limit("a regular expression is too large")
}

/// Goes by the text alone, and so may count too many.
fn has_too_many_wide_classes(source: &str) -> bool {
    let count = |marks: &[&str]| marks.iter().map(|mark| source.matches(mark).count()).sum::<usize>();
    let mut flags =
        source.split("(?").skip(1).flat_map(|rest| rest.chars().take_while(char::is_ascii_alphabetic));
    let ranges =
        source.split('-').skip(1).filter(|rest| rest.trim_start().starts_with(|end: char| end > '\u{7ff}'));
    let folded = ranges.count()
        + count(&[r"\S", r"\w", r"\W", r"\D", r"\p", r"\P", r"\x{", r"\u", r"\U", "[^", "[:^"]);
    count(&[r"\w", r"\W", r"\p", r"\P"]) > MAX_WIDE_CLASSES
        || (flags.any(|flag| flag == 'i') && folded > MAX_FOLDED_WIDE_CLASSES)
}

impl Automaton {
    fn new(source: &str, is_backward: bool) -> Result<Self> {
        interrupt::check();
        if source.len() > MAX_PATTERN_BYTES || has_too_many_wide_classes(source) {
            return Err(too_large());
        }
        let groups = if is_backward { WhichCaptures::None } else { WhichCaptures::All };
        let limits = thompson::Config::new().nfa_size_limit(Some(MAX_COMPILED_BYTES));
        let nfa = NFA::compiler()
            .syntax(syntax::Config::new().dot_matches_new_line(true))
            .configure(limits.reverse(is_backward).which_captures(groups))
            .build(source)
            .map_err(|error| match error.size_limit() {
                Some(_) => too_large(),
                None => Error::invalid(format!("{} is not a regular expression", quoted(source))),
            })?;
        let kind = if is_backward { MatchKind::All } else { MatchKind::LeftmostFirst };
        let config =
            dfa::Config::new().match_kind(kind).unicode_word_boundary(true).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa).map_err(|_| too_large())?;
        Ok(Self { cache: dfa.create_cache(), dfa })
    }

    fn memory_usage(&self) -> usize {
        self.dfa.get_nfa().memory_usage() + self.cache.memory_usage()
    }

    /// Where the match ends, or going backward where it starts. The outer None is for giving up, as the DFA
    /// does at a word boundary beside a character outside ASCII.
    fn scan(&mut self, input: &Input) -> Option<Option<usize>> {
        let (Self { dfa, cache }, text, span) = (self, input.haystack(), input.get_span());
        let is_backward = dfa.get_nfa().is_reverse();
        let start = if is_backward {
            dfa.start_state_reverse(cache, input)
        } else {
            dfa.start_state_forward(cache, input)
        };
        let (mut state, mut found) = (start.ok()?, None);
        // A match shows one byte late, so the byte beyond the span is read too.
        for taken in 0..=span.len() {
            interrupt::check();
            let position = if is_backward { span.end - taken } else { span.start + taken };
            let next = if is_backward { position.checked_sub(1) } else { Some(position) };
            state = match next.and_then(|at| text.get(at)) {
                Some(&byte) => dfa.next_state(cache, state, byte),
                None => dfa.next_eoi_state(cache, state),
            }
            .ok()
            .filter(|state| !state.is_quit())?;
            found = state.is_match().then_some(position).or(found);
            if state.is_dead() || (found.is_some() && input.get_earliest()) {
                break;
            }
        }
        Some(found)
    }
}
