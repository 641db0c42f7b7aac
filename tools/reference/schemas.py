"""JSON Schemas of the configuration and of the state message."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import CoreSchema, core_schema

from bmsd.charging.inverter.settings import InverterSettings
from bmsd.charging.settings import ChargerSettings
from bmsd.daemon.bank.settings import PackSettings
from bmsd.daemon.config import BatterySettings, EstimatorSettings, FileSettings
from bmsd.daemon.recorder import RecorderSettings
from bmsd.driver import (
    find_inverter,
    find_output,
    find_source,
    inverter_names,
    output_names,
    source_names,
)
from bmsd.filters.registry import DEFAULT_FILTER, FILTERS, find_filter
from bmsd.protection.settings import ProtectionSettings
from bmsd.publish.message import StateMessage
from bmsd.publish.settings import MqttSettings, WebSettings

Schema = dict[str, Any]
Models = dict[str, type[BaseModel]]

TABLES: Models = {
    "battery": BatterySettings,
    "estimator": EstimatorSettings,
    "charger": ChargerSettings,
    "inverter": InverterSettings,
    "protection": ProtectionSettings,
    "mqtt": MqttSettings,
    "web": WebSettings,
    "recorder": RecorderSettings,
}


PACK_TABLES = ("battery", "source", "estimator", "protection")


def variants() -> dict[str, Models]:
    """For each table whose keys depend on a name, the model of each name."""
    return {
        "source": {name: find_source(name) for name in source_names()},
        "charger": {name: find_output(name) for name in output_names()},
        "inverter": {name: find_inverter(name) for name in inverter_names()},
        "estimator": {name: find_filter(name) for name in FILTERS},
    }


class Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def function_before_schema(
        self, schema: core_schema.BeforeValidatorFunctionSchema
    ) -> JsonSchemaValue:
        """Such a validator takes a shorthand: one item for a list, or a name for a table."""
        full = super().function_before_schema(schema)
        if full.get("type") == "array":
            return {"anyOf": [full, full["items"]]}
        if "properties" in full:
            return {"type": ["object", "string"], "properties": full["properties"]}
        return {}

    def generate(self, schema: CoreSchema, mode: Any = "validation") -> JsonSchemaValue:
        return {"$schema": self.schema_dialect, **super().generate(schema, mode)}


def state_schema() -> Schema:
    schema = StateMessage.model_json_schema(mode="serialization", schema_generator=Generator)
    schema["required"] = ["schema", *schema["required"]]
    return schema


def config_schema() -> Schema:
    choices = variants()
    used: list[type[BaseModel]] = [FileSettings, PackSettings, *TABLES.values()]
    used += [model for models in choices.values() for model in models.values()]
    references, document = models_json_schema(
        [(model, "validation") for model in used],
        schema_generator=Generator,
    )
    definitions: dict[str, Schema] = document["$defs"]

    def take(model: type[BaseModel]) -> Schema:
        name = references[model, "validation"]["$ref"].rpartition("/")[2]
        # The keys of two models share one table, which is closed as a whole.
        definitions[name].pop("additionalProperties", None)
        return references[model, "validation"]

    def table(name: str) -> Schema:
        key = {"estimator": "filter", "inverter": "protocol"}.get(name, "driver")
        schema: Schema = {"type": "object", "unevaluatedProperties": False}
        schema["allOf"] = [take(TABLES[name])] if name in TABLES else []
        if name in choices:
            schema["properties"] = {key: {"enum": list(choices[name])}}
            schema["required"] = [] if name == "estimator" else [key]
            for choice, model in choices[name].items():
                needs = [] if choice == DEFAULT_FILTER else [key]
                condition = {"properties": {key: {"const": choice}}, "required": needs}
                schema["allOf"].append({"if": condition, "then": take(model)})
        return schema

    top = definitions.pop(FileSettings.__name__)
    top["properties"] |= {name: table(name) for name in (*TABLES, "source")}
    pack = definitions.pop(PackSettings.__name__)
    pack["properties"] |= {name: {"$ref": f"#/properties/{name}"} for name in PACK_TABLES}
    top["properties"]["pack"] = {"type": "array", "items": pack}
    top["oneOf"] = [{"required": ["battery", "source"]}, {"required": ["pack"]}]
    title = {"title": "bmsd configuration", "description": "`bmsd check` checks more than this."}
    return {"$schema": Generator.schema_dialect, **top, **title, "$defs": definitions}
