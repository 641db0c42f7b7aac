"""The JSON Schemas and the reference tables of the docs, generated from the models."""
