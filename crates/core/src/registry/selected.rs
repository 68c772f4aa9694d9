//! The elements that each parameter selects in a resource, for people to look at.

use super::type_index::indexable_types;
use super::{Parameter, Registry};
use crate::Result;
use crate::definitions::{SearchType, TypeCode};
use crate::jsonb::{Json, Jsonb};
use crate::resource::Literal;

impl Registry {
    pub fn each_selected(
        &self,
        code: TypeCode,
        resource: Json,
        visit: &mut dyn FnMut(&Parameter, Jsonb),
    ) -> Result<()> {
        let index = self.type_index(code)?;
        for parameter in &index.parameters {
            let indexable = indexable_types(parameter.search_type());
            let is_indexable = |name| indexable.is_empty() || indexable.contains(&name);
            if let Some(id) = resource.get("id").filter(|_| parameter.code() == "_id") {
                visit(parameter, id.to_jsonb()?);
            }
            for source in parameter.sources.iter() {
                for plan in index.evaluated.iter().filter(|plan| plan.slot == source.slot) {
                    for selected in plan.selection.evaluate(resource, &plan.components)? {
                        visit(parameter, selected.json().to_jsonb()?);
                    }
                }
                let Some(plan) = index.slots.iter().find(|plan| plan.slot == source.slot) else { continue };
                plan.branch.walk(resource, resource, &mut |found| {
                    let mut is_selected = is_indexable(found.type_name)
                        && source.target.is_none_or(|only| {
                            self.target_of(found.value).is_none_or(|target| target == only)
                        });
                    for (_, branches) in
                        plan.components.iter().filter(|_| plan.search_type == SearchType::Composite)
                    {
                        let mut has_value = false;
                        for branch in branches {
                            branch.walk(resource, found.value, &mut |_| {
                                has_value = true;
                                Ok(())
                            })?;
                        }
                        is_selected &= has_value;
                    }
                    if is_selected {
                        visit(parameter, found.value.to_jsonb()?);
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    fn target_of(&self, reference: Json) -> Option<TypeCode> {
        Some(Literal::parse(self.definitions, reference.text("reference")?)?.type_code)
    }
}
