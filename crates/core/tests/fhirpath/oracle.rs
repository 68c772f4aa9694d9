//! The evaluator of octofhir-fhirpath as it comes, reading documents in its own way.

use std::sync::Arc;

use async_trait::async_trait;
use fhir_core::definitions::{Definitions, TypeKind};
use futures::executor::block_on;
use octofhir_fhir_model::{ElementInfo, ModelProvider, Result, TypeInfo};
use octofhir_fhirpath::core::node::FhirNode;
use octofhir_fhirpath::evaluator::FunctionMetadata;
use octofhir_fhirpath::evaluator::function_registry::ProviderPureFunctionEvaluator;
use octofhir_fhirpath::{Collection, EvaluationContext, EvaluationResult, FhirPathEngine, FhirPathValue};
use serde_json::{Value, json};

pub struct Oracle(FhirPathEngine);

impl Oracle {
    pub fn new(defs: &'static Definitions) -> Self {
        let mut functions = octofhir_fhirpath::create_function_registry();
        let resolve = Resolve(functions.get_metadata("resolve").unwrap().clone());
        functions.register_provider_pure_function(Arc::new(resolve));
        Self(block_on(FhirPathEngine::new(Arc::new(functions), Arc::new(Model(defs)))).unwrap())
    }

    pub fn context(&self, mut resource: Value) -> EvaluationContext {
        let type_info = TypeInfo::new_complex(resource["resourceType"].as_str().unwrap());
        // It takes any absent element for a choice, and would answer `version` with `versionNeeded`.
        for element in Definitions::r4().elements(&type_info.type_name).unwrap() {
            if !element.is_choice && resource.get(&element.name).is_none() {
                resource[&element.name] = json!([]);
            }
        }
        let root = FhirPathValue::Resource(resource.into(), Arc::new(type_info), None);
        EvaluationContext::new(root.into(), self.0.get_model_provider(), None, None, None)
    }

    pub fn evaluate(&self, context: &EvaluationContext, expression: &str) -> Vec<Value> {
        let result = block_on(self.0.evaluate(expression, context)).expect(expression);
        let mut values: Vec<_> = result.value.iter().map(FhirPathValue::to_json_value).collect();
        for object in values.iter_mut().filter_map(Value::as_object_mut) {
            object.retain(|_, member| *member != json!([]));
        }
        values
    }
}

/// Stands in for a server: every reference has a target, of the type that its URL names.
struct Resolve(FunctionMetadata);

#[async_trait]
impl ProviderPureFunctionEvaluator for Resolve {
    async fn evaluate(
        &self,
        input: Collection,
        _: Vec<Collection>,
        context: &EvaluationContext,
    ) -> octofhir_fhirpath::Result<EvaluationResult> {
        let target = |item: &FhirPathValue| {
            let reference = item.to_json_value();
            let url = reference["reference"].as_str().unwrap_or_default();
            let Some(FhirPathValue::Resource(root, ..)) = context.root_resource_value() else { return None };
            let mut contained = root["contained"].as_array().unwrap_or_default().iter();
            let name = match url.strip_prefix('#') {
                Some(id) => {
                    contained.find(|inner| inner["id"].as_str() == Some(id))?["resourceType"].as_str()
                }
                None => url.split('/').find(|segment| Definitions::r4().resource_type(segment).is_some()),
            };
            let name = name.or(reference["type"].as_str())?;
            let resource = FhirNode::from(json!({ "resourceType": name }));
            Some(FhirPathValue::Resource(resource, Arc::new(TypeInfo::new_complex(name)), None))
        };
        Ok(EvaluationResult { value: input.iter().filter_map(target).collect() })
    }

    fn metadata(&self) -> &FunctionMetadata {
        &self.0
    }
}

/// The types of elements. The evaluator asks for nothing else; the rest serves the crate's analyzer.
#[derive(Debug)]
struct Model(&'static Definitions);

#[async_trait]
impl ModelProvider for Model {
    async fn get_type(&self, name: &str) -> Result<Option<TypeInfo>> {
        // A choice element's key spells the name of a primitive with a capital.
        let primitive = name[..1].to_lowercase() + &name[1..];
        Ok([name, &primitive].into_iter().find(|name| self.0.kind(name).is_some()).map(TypeInfo::new_complex))
    }

    async fn get_element_type(&self, parent: &TypeInfo, key: &str) -> Result<Option<TypeInfo>> {
        let elements = self.0.elements(&parent.type_name).unwrap_or_default();
        let held = elements.iter().flat_map(|element| &element.types).find(|held| held.json_key == key);
        Ok(held.map(|held| TypeInfo::new_complex(&held.name)))
    }

    fn is_type_derived_from(&self, derived: &str, base: &str) -> bool {
        // It has `datetime` for the type of a choice element, and asks on behalf of `as`, which takes
        // no canonical for a uri.
        derived.eq_ignore_ascii_case(base)
            || (self.0.kind(base) != Some(TypeKind::Primitive) && self.0.is_a(derived, base))
    }

    fn of_type(&self, _: &TypeInfo, _: &str) -> Option<TypeInfo> {
        unreachable!()
    }

    fn get_element_names(&self, _: &TypeInfo) -> Vec<String> {
        unreachable!()
    }

    async fn get_children_type(&self, _: &TypeInfo) -> Result<Option<TypeInfo>> {
        unreachable!()
    }

    async fn get_elements(&self, _: &str) -> Result<Vec<ElementInfo>> {
        unreachable!()
    }

    async fn get_resource_types(&self) -> Result<Vec<String>> {
        unreachable!()
    }

    async fn get_complex_types(&self) -> Result<Vec<String>> {
        unreachable!()
    }

    async fn get_primitive_types(&self) -> Result<Vec<String>> {
        unreachable!()
    }
}
