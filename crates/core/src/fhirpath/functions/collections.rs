//! The functions on whole collections.

use std::cmp::Ordering;
use std::ops::Range;

use super::Call;
use crate::fhirpath::equality::{ItemSet, Key};
use crate::fhirpath::evaluate::{Scope, pass_on};
use crate::fhirpath::item::{Item, Value};
use crate::fhirpath::operators::value_of;
use crate::fhirpath::tree::{Expr, Kind};
use crate::fhirpath::{Sink, member};
use crate::{Result, interrupt};

pub fn count(call: &Call) -> Result<usize> {
    let mut count = 0;
    call.each_input(&mut |_| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}

pub fn empty(call: &Call) -> Result<Option<bool>> {
    Ok(Some(count(call)? == 0))
}

pub fn exists(call: &Call) -> Result<Option<bool>> {
    let [criteria] = call.arguments else { return Ok(Some(count(call)? > 0)) };
    let mut exists = false;
    call.on_each(|_, scope| scope.truth(criteria).map(|truth| exists |= truth == Some(true)))?;
    Ok(Some(exists))
}

pub fn all(call: &Call) -> Result<Option<bool>> {
    let mut all = true;
    call.on_each(|_, scope| {
        all = all && scope.truth(&call.arguments[0])? == Some(true);
        Ok(())
    })?;
    Ok(Some(all))
}

pub fn has_truth(call: &Call, wanted: bool) -> Result<bool> {
    let mut is_found = false;
    call.each_input(&mut |item| {
        if item.has_content() {
            is_found |= item.as_bool().ok_or_else(|| call.refusal(item.label()))? == wanted;
        }
        Ok(())
    })?;
    Ok(is_found)
}

fn set_of<'a>(scope: &Scope<'_, 'a>, expr: &Expr) -> Result<ItemSet<'a>> {
    let mut set = ItemSet::default();
    scope.each(expr, &mut |item| set.insert(scope, item).map(drop))?;
    Ok(set)
}

fn is_subset(scope: &Scope, part: &Expr, whole: &Expr) -> Result<Option<bool>> {
    let (whole, mut is_subset) = (set_of(scope, whole)?, true);
    scope.each(part, &mut |item| whole.contains(item).map(|is_in| is_subset &= is_in))?;
    Ok(Some(is_subset))
}

pub fn subset_of(call: &Call) -> Result<Option<bool>> {
    is_subset(call.scope, call.input, &call.arguments[0])
}

pub fn superset_of(call: &Call) -> Result<Option<bool>> {
    is_subset(call.scope, &call.arguments[0], call.input)
}

pub fn distinct<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.scope.union([call.input].into_iter(), sink)
}

pub fn is_distinct(call: &Call) -> Result<Option<bool>> {
    let (mut seen, mut is_distinct) = (ItemSet::default(), true);
    call.each_input(&mut |item| seen.insert(call.scope, item).map(|is_new| is_distinct &= is_new))?;
    Ok(Some(is_distinct))
}

pub fn filter<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.on_each(
        |item, scope| if scope.truth(&call.arguments[0])? == Some(true) { sink(item) } else { Ok(()) },
    )
}

/// Each result is collected before it is passed on. Otherwise the stack would grow with the lengths of all
/// the projections in a path, which the limit on a chain does not bound.
pub fn select<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.on_each(|_, scope| pass_on(&scope.collect(&call.arguments[0])?, sink))
}

/// Applies a step to the input and then to its own results, level by level.
fn closure<'a>(
    call: &Call<'_, 'a>,
    mut step: impl FnMut(&Item<'a>, usize, &mut Vec<Item<'a>>) -> Result<()>,
    sink: Sink<'_, 'a>,
) -> Result<()> {
    let mut level = call.scope.collect(call.input)?;
    while !level.is_empty() {
        let mut next = Vec::new();
        for (index, item) in level.iter().enumerate() {
            interrupt::check();
            step(item, index, &mut next)?;
        }
        pass_on(&next, sink)?;
        level = next;
    }
    Ok(())
}

pub fn repeat<'a>(call: &Call<'_, 'a>, keeps_repeats: bool, sink: Sink<'_, 'a>) -> Result<()> {
    let (scope, mut seen) = (call.scope, ItemSet::default());
    let step = |item: &Item<'a>, index, found: &mut Vec<Item<'a>>| {
        scope.on_item(item, index).each(&call.arguments[0], &mut |result| {
            if keeps_repeats || seen.insert(scope, result)? { scope.keep(result, found) } else { Ok(()) }
        })
    };
    closure(call, step, sink)
}

pub fn children<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.each_input(&mut |item| member::each_child(call.scope, item, sink))
}

pub fn descendants<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let scope = call.scope;
    closure(
        call,
        |item, _, found| member::each_child(scope, item, &mut |child| scope.keep(child, found)),
        sink,
    )
}

/// An item without a key comes first in either direction, and ties keep their order.
pub fn sort<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let items = call.scope.collect(call.input)?;
    let mut columns = Vec::new();
    for argument in call.arguments.iter().map(Some).chain(call.arguments.is_empty().then_some(None)) {
        let (key, is_descending) = match argument.map(|argument| &argument.kind) {
            Some(Kind::Negate(key)) => (Some(&**key), true),
            _ => (argument, false),
        };
        columns.push((sort_keys(call, &items, key)?, is_descending));
    }
    let mut order: Vec<usize> = (0..items.len()).collect();
    order.sort_by(|&a, &b| {
        interrupt::check();
        let mut orders = columns.iter().map(|(keys, is_descending)| match (&keys[a], &keys[b]) {
            (Some(a), Some(b)) if *is_descending => b.cmp(a),
            (a, b) => a.cmp(b),
        });
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    });
    order.into_iter().inspect(|_| interrupt::check()).try_for_each(|position| sink(&items[position]))
}

fn sort_keys<'a>(
    call: &Call<'_, 'a>,
    items: &[Item<'a>],
    key: Option<&Expr>,
) -> Result<Vec<Option<Key<'static>>>> {
    let mut keys = Vec::new();
    for (index, item) in items.iter().enumerate() {
        let keyed = key.map_or_else(
            || Ok(Some(item.clone())),
            |key| call.scope.on_item(item, index).single(key, "sort"),
        )?;
        let value = keyed.as_ref().map(|keyed| value_of(keyed, "sort")).transpose()?.flatten();
        call.scope.charge(size_of::<Key>() + keyed.as_ref().and_then(Item::as_str).map_or(0, str::len))?;
        keys.push(value.map(Value::into_owned).map(Key::of));
    }
    let mut present = keys.iter().flatten();
    match present.next().is_none_or(|first| present.all(|other| first.is_like(other))) {
        true => Ok(keys),
        false => Err(call.refusal("values that cannot be compared")),
    }
}

pub fn single<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.single_input()?.iter().try_for_each(sink)
}

pub fn slice<'a>(call: &Call<'_, 'a>, positions: Range<i64>, sink: Sink<'_, 'a>) -> Result<()> {
    let mut count = 0;
    call.each_input(&mut |item| {
        count += 1;
        if positions.contains(&(count - 1)) { sink(item) } else { Ok(()) }
    })
}

pub fn nth<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let position = match call.arguments[0].as_literal() {
        Some(Item::Computed(Value::Integer(position))) => Some(*position),
        _ => call.whole_argument(0)?,
    };
    position.map_or(Ok(()), |position| slice(call, position..position.saturating_add(1), sink))
}

pub fn skip<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.whole_argument(0)?.map_or(Ok(()), |count| slice(call, count..i64::MAX, sink))
}

pub fn take<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.whole_argument(0)?.map_or(Ok(()), |count| slice(call, 0..count, sink))
}

pub fn last<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let mut last = None;
    call.each_input(&mut |item| {
        last = Some(item.clone());
        Ok(())
    })?;
    last.iter().try_for_each(sink)
}

pub fn intersect<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let other = set_of(call.scope, &call.arguments[0])?;
    distinct(call, &mut |item| if other.contains(item)? { sink(item) } else { Ok(()) })
}

pub fn exclude<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let other = set_of(call.scope, &call.arguments[0])?;
    call.each_input(&mut |item| if other.contains(item)? { Ok(()) } else { sink(item) })
}

pub fn union<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.scope.union([call.input, &call.arguments[0]].into_iter(), sink)
}

pub fn combine<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.each_input(sink)?;
    call.scope.each(&call.arguments[0], sink)
}

pub fn iif<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let input = match call.input.kind {
        Kind::Focus => call.scope.collect(call.input)?,
        _ => call.single_input()?.into_iter().collect(),
    };
    let scope = call.scope.on(&input);
    let chosen = call.arguments.get(if scope.truth(&call.arguments[0])? == Some(true) { 1 } else { 2 });
    chosen.map_or(Ok(()), |chosen| pass_on(&scope.collect(chosen)?, sink))
}

pub fn coalesce<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    for argument in call.arguments {
        let items = call.scope.collect(argument)?;
        if items.iter().any(Item::has_content) {
            return pass_on(&items, sink);
        }
    }
    Ok(())
}

pub fn aggregate<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let mut total = call.arguments.get(1).map_or(Ok(Vec::new()), |first| call.scope.collect(first))?;
    call.on_each(|_, scope| scope.with_total(&total).collect(&call.arguments[0]).map(|next| total = next))?;
    pass_on(&total, sink)
}
