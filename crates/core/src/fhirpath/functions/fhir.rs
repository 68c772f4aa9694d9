//! The functions that know FHIR's types, and those that ask the host.

use super::Call;
use crate::error::quoted;
use crate::fhirpath::Sink;
use crate::fhirpath::item::{Item, Value};
use crate::fhirpath::types::Type;
use crate::jsonb::Tree;
use crate::{Error, Result, interrupt};

pub fn extension<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let Some(url) = call.text_argument(0)? else { return Ok(()) };
    call.each_input(&mut |extension| match extension.node().and_then(|node| node.json.text("url")) {
        Some(own) if own == url => sink(extension),
        _ => Ok(()),
    })
}

fn is_primitive_value(item: &Item) -> bool {
    item.has_content() && (item.type_of().is_primitive() || item.node().is_none())
}

pub fn has_value(call: &Call) -> Result<Option<bool>> {
    Ok(Some(matches!(call.scope.collect(call.input)?.as_slice(), [only] if is_primitive_value(only))))
}

pub fn get_value<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.each_input(&mut |item| {
        call.scope.give(item.value()?.filter(|_| is_primitive_value(item)).map(Value::into_owned), sink)
    })
}

pub fn type_of<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let definitions = call.scope.definitions();
    call.each_input(&mut |item| {
        let own = item.type_of();
        let (namespace, name) = match own.system_name().filter(|_| own.is_system) {
            Some(name) => ("System", name),
            None if own.name.is_empty() => ("System", "Any"),
            // A backbone element has no name of its own.
            None if own.name.contains('.') => ("FHIR", definitions.base_type(own.name).unwrap_or(own.name)),
            None => ("FHIR", own.name),
        };
        let base = definitions.base_type(name).filter(|_| namespace == "FHIR");
        let base = base.map_or_else(|| "System.Any".to_owned(), |base| format!("FHIR.{base}"));
        let info =
            Tree::object([("namespace", namespace.into()), ("name", name.into()), ("baseType", base.into())]);
        sink(&Item::made(info.to_jsonb()?, None, Type::UNTYPED))
    })
}

/// Each argument lists URLs, which may be separated by commas.
pub fn check_modifiers<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    let lists =
        call.arguments.iter().map(|argument| call.scope.collect(argument)).collect::<Result<Vec<_>>>()?;
    let known =
        || lists.iter().flatten().filter_map(Item::as_str).flat_map(|list| list.split(',')).map(str::trim);
    call.each_input(&mut |item| {
        let urls = item.node().into_iter().flat_map(|node| node.json.list("modifierExtension"));
        let is_known = |url: &&str| known().inspect(|_| interrupt::check()).any(|known| known == *url);
        match urls.map(|extension| extension.text("url").unwrap_or_default()).find(|url| !is_known(url)) {
            Some(url) => Err(Error::invalid(format!(
                "the modifier extension {} is not among the known ones",
                quoted(url)
            ))),
            None => sink(item),
        }
    })
}

pub fn resolve<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    call.each_input(&mut |reference| {
        let Some(target) = call.scope.resolver().resolve(call.scope, reference)? else { return Ok(()) };
        call.scope.charge(target.weight())?;
        sink(&target)
    })
}

/// Nothing unless there is exactly one item.
pub fn member_of(call: &Call) -> Result<Option<bool>> {
    match (call.scope.collect(call.input)?.as_slice(), call.text_argument(0)?) {
        ([coded], Some(value_set)) => call.scope.context().host.member_of(coded, &value_set),
        _ => Ok(None),
    }
}

pub fn conforms_to(call: &Call) -> Result<Option<bool>> {
    let both = call.single_input()?.zip(call.text_argument(0)?);
    both.map_or(Ok(None), |(item, profile)| call.scope.context().host.conforms_to(&item, &profile))
}

pub fn subsumes(call: &Call, is_reversed: bool) -> Result<Option<bool>> {
    let Some((input, other)) = call.single_input()?.zip(call.single_argument(0)?) else { return Ok(None) };
    let (ancestor, descendant) = if is_reversed { (other, input) } else { (input, other) };
    call.scope.context().host.subsumes(&ancestor, &descendant)
}
