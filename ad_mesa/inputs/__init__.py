"""What users hand in: tables of founders, configuration files, and model files with settings."""

from ad_mesa.inputs.config import RUN_KEYS, assignments, read_config
from ad_mesa.inputs.founders import read_founders
from ad_mesa.inputs.modelfiles import description
from ad_mesa.inputs.specification import REQUIRED, ModelSpec, Setting, settings_of

__all__ = [
    "REQUIRED",
    "RUN_KEYS",
    "ModelSpec",
    "Setting",
    "assignments",
    "description",
    "read_config",
    "read_founders",
    "settings_of",
]
